//! Calendar months in UTC.

use super::units::{DAY, Span};

/// A month's period wherever one number is needed, as in quota headers.
pub(super) const NOMINAL_MONTH: u64 = 30 * DAY;
const SHORTEST_MONTH: u64 = 28 * DAY;

const DAYS_BEFORE: [i64; 12] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334];
const LEAP_DAYS_BEFORE_1970: i64 = 477;

/// The calendar repeats after 400 years.
const CYCLE_DAYS: u64 = 146_097;
const CYCLE_MONTHS: u64 = 4_800;

/// Months that start `offset` nanoseconds into their `day`, or into their last if they are shorter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Months {
    pub(crate) day: u8,
    pub(crate) offset: u64,
}

impl Months {
    pub(crate) fn new(day: u64, offset: u64) -> Result<Self, String> {
        if !(1..=31).contains(&day) {
            return Err(format!(
                "\"day={day}\" is not a day of the month; use 1 to 31, where 31 is always the last"
            ));
        }
        if offset >= SHORTEST_MONTH {
            return Err(format!("the offset \"{}\" must be shorter than 28 days", Span(offset)));
        }
        Ok(Self { day: day as u8, offset })
    }

    /// When the month that holds `time` starts, and when the next does.
    pub(super) fn around(self, time: u64) -> (u64, u64) {
        let days = time.saturating_sub(self.offset) / DAY;
        // By the mean month. One more, since a month may start a little before its mean time.
        let mut month = (days * CYCLE_MONTHS / CYCLE_DAYS) as i64 + 1;
        while self.start(month) > time.into() {
            month -= 1;
        }
        let [start, end] = [month, month + 1].map(|it| self.start(it).clamp(0, u64::MAX.into()));
        (start as u64, end as u64)
    }

    /// Months count from January 1970.
    fn start(self, month: i64) -> i128 {
        let day = (first_day(month) + i64::from(self.day)).min(first_day(month + 1)) - 1;
        i128::from(day) * i128::from(DAY) + i128::from(self.offset)
    }
}

/// In days since the epoch.
fn first_day(month: i64) -> i64 {
    let (years, in_year) = (month.div_euclid(12), month.rem_euclid(12));
    let last_february = 1970 + years - i64::from(in_year < 2);
    let leap_days = last_february / 4 - last_february / 100 + last_february / 400;
    365 * years + DAYS_BEFORE[in_year as usize] + leap_days - LEAP_DAYS_BEFORE_1970
}
