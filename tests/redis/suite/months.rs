use std::time::Duration;

use time::{Date, Month};
use tower_weir::{ManualClock, Quota};

use super::Backend;
use crate::support::{passes, quota, rate};

const NANOSECOND: Duration = Duration::from_nanos(1);
const DAY: Duration = Duration::from_secs(86_400);

/// Months count from January of the year 0.
fn start_of(month: i32, day: u8) -> Duration {
    let (year, month) = (month / 12, Month::January.nth_next((month % 12) as u8));
    let date = Date::from_calendar_date(year, month, day.min(month.length(year))).unwrap();
    Duration::from_secs(date.midnight().as_utc().unix_timestamp() as u64)
}

/// 2000, 2028 and 2400 are leap years, and 2100 is not.
pub async fn every_month_ends_when_a_calendar_library_says(
    backend: impl Backend,
    clock: ManualClock,
) {
    let hours = |hours: u64| Duration::from_secs(hours * 3_600);
    for (day, offset) in [
        (1, hours(0)),
        (17, hours(5)),
        (29, hours(0)),
        (30, NANOSECOND),
        (31, hours(16)),
        (31, 28 * DAY - NANOSECOND),
    ] {
        let plan = Quota::per_month_from(2, day.into(), offset).unwrap().to_string();
        let limiter = rate(&backend, &plan, &plan);
        let years = [1970, 2000, 2027, 2028, 2100, 2400];
        for month in years.into_iter().flat_map(|year| year * 12..year * 12 + 12) {
            let [start, end] = [month, month + 1].map(|month| start_of(month, day) + offset);
            clock.set(start);
            limiter.try_acquire("k").await.unwrap();
            let budget = limiter.peek("k").await.unwrap();
            assert_eq!(
                (budget.remaining(), budget.reset_after()),
                (1, end - start),
                "{plan}, {month}"
            );

            clock.set(end - NANOSECOND);
            let waits = async |key| limiter.try_acquire_many(key, 2).await.err()?.retry_after();
            let all = [waits("k").await, waits("late").await, waits("late").await];
            assert_eq!(all, [Some(NANOSECOND), None, Some(NANOSECOND)], "{plan}, {month}");
        }
    }
}

pub async fn a_turn_in_the_next_month_can_be_booked_and_cancelled(
    backend: impl Backend,
    _: ManualClock,
) {
    let limiter = rate(&backend, "booked", "2/month");
    let reserve = async |cost| limiter.reserve("k", cost, Duration::MAX).await.unwrap();
    let turns = [reserve(1).await, reserve(2).await, reserve(1).await];
    assert_eq!(turns.each_ref().map(|turn| turn.delay()), [0, 31, 31 + 28].map(|days| days * DAY));
    let [_, _, march] = turns;
    march.cancel().await;
    assert_eq!(limiter.peek("k").await.unwrap().reset_after(), (31 + 28) * DAY);
}

pub async fn a_changed_plan_or_billing_day_keeps_what_was_used(
    backend: impl Backend,
    _: ManualClock,
) {
    let limiter = rate(&backend, "plans", "5/month");
    let pro = limiter.under(quota("20/month"));
    assert_eq!(passes(&limiter, "k", 9).await, 5);
    assert_eq!(pro.peek("k").await.unwrap().remaining(), 15);
    assert_eq!(passes(&limiter.under(quota("3/s")), "k", 9).await, 3);
    assert_eq!(passes(&pro, "k", 4).await, 4);

    // A quota that is set for the key comes first.
    limiter.set_quota_for("k", quota("10/month day=17")).await.unwrap();
    let budget = pro.peek("k").await.unwrap();
    assert_eq!((budget.remaining(), budget.reset_after()), (1, 16 * DAY));
    assert_eq!(limiter.quota_for("k").await.unwrap(), Some(budget.quota()));
    limiter.reset("k").await.unwrap();
    assert_eq!(passes(&pro, "k", 20).await, 10);
}
