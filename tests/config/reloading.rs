//! What a rule keeps when the file changes.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tower_weir::{Key, Rate, Reason, Refusal, config::Limits};

use crate::{
    log::Log,
    support::{app, limits, passes, secs, send, to, verdict},
};

fn rule(settings: &str) -> String {
    format!("[rule.r]\n{}", settings.replace("; ", "\n"))
}

/// From a thread with no runtime, as the one that watches a file is.
fn replace(limits: &Limits, settings: &str) {
    std::thread::scope(|scope| scope.spawn(|| limits.replace(&rule(settings))).join())
        .unwrap()
        .unwrap();
}

fn user(name: &str) -> impl Fn() -> axum::http::request::Builder {
    move || to("/").header("user", name).header("other", name)
}

#[tokio::test(start_paused = true)]
async fn a_rule_keeps_its_counts_blocks_and_own_quotas_unless_it_counts_something_else() {
    let before = "key = 'header:user'; quota = '5/day'";
    for (after, spent, blocked, own) in [
        (before, 2, 0, 9),
        ("key = 'Header:User'; quota = '8/day'", 5, 0, 9),
        ("key = 'header:user'; quota = '2/day'", 0, 0, 9),
        (
            "key = 'header:user'; quota = '5/day'; path = '/'; method = 'GET'; missing = 'pass'",
            2,
            0,
            9,
        ),
        (
            "key = 'header:user'; quota = '5/day'; wait = '1s'; lockout = '1h'; shared = false",
            2,
            0,
            9,
        ),
        (
            "key = 'header:user'; quota = '1/day'; by = 'header:user'; quotas.spent = '7/day'",
            4,
            0,
            9,
        ),
        ("key = 'header:user'; quota = '5/day fixed'", 5, 0, 9),
        ("key = 'header:other'; quota = '5/day'", 5, 5, 5),
    ] {
        let limits = limits(&rule(before));
        let (app, limiter) = (app(&limits), limits.rate_limiter("r").unwrap());
        limiter.try_acquire_many("spent", 3).await.unwrap();
        limiter.block("blocked", secs(3_600)).await.unwrap();
        limiter.set_temporary_quota_for("own", Rate::per_day(9), secs(3_600)).await.unwrap();
        replace(&limits, after);
        let found = [passes(&app, user("spent")).await, passes(&app, user("blocked")).await];
        assert_eq!((found, passes(&app, user("own")).await), ([spent, blocked], own), "{after}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_changes_its_kind_or_comes_back_starts_afresh() {
    let rate = "key = 'all'; quota = '3/day'";
    let limits = limits(&rule(rate));
    for between in ["[rule.r]\nkey = 'all'\nslots = 0", "[rule.other]\nkey = 'all'\nquota = '0/s'"]
    {
        assert_eq!(passes(&app(&limits), || to("/")).await, 3);
        limits.replace(between).unwrap();
        assert!(limits.rate_limiter("r").is_none());
        assert_eq!(passes(&app(&limits), || to("/")).await, 0);
        replace(&limits, rate);
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_from_before_follows_the_file_and_a_set_quota_stays_in_front_with_a_warning() {
    let limits = limits(&rule("key = 'all'; quota = '1/day'"));
    let (limiter, log) = (limits.rate_limiter("r").unwrap(), Log::start());
    let in_force = async || limiter.quota().await.unwrap().capacity();
    limits.replace(&rule("key = 'all'; quota = '2/day'")).unwrap();
    assert_eq!((in_force().await, log.warnings().len()), (2, 0));
    limiter.set_quota(Rate::per_day(7)).await.unwrap();
    limits.replace(&rule("key = 'all'; quota = '3/day'")).unwrap();
    assert_eq!((in_force().await, log.warnings().len()), (7, 1));
    limiter.clear_quota().await.unwrap();
    assert_eq!(in_force().await, 3);
    limits.replace(&rule("key = 'all'; quota = '1/day'")).unwrap();
    assert_eq!(passes(&app(&limits), || to("/")).await, 1);
}

#[tokio::test(start_paused = true)]
async fn waiters_for_a_turn_keep_their_order_and_go_at_the_new_pace() {
    let with = |quota| format!("key = 'all'; quota = '{quota} burst=1'; wait = '1h'");
    let limits = limits(&rule(&with("1/min")));
    let (app, started) = (app(&limits), Instant::now());
    let mut waiters = Vec::new();
    for _ in 0..4 {
        let call = send(&app, to("/"));
        waiters.push(tokio::spawn(async move {
            (call.await.status().as_u16(), started.elapsed().as_secs())
        }));
        tokio::task::yield_now().await;
    }
    sleep(secs(60) + Duration::from_millis(1)).await;
    replace(&limits, &with("1/10s"));
    let mut outcomes = Vec::new();
    for waiter in waiters {
        outcomes.push(waiter.await.unwrap());
    }
    assert_eq!(outcomes, [(200, 0), (200, 60), (200, 70), (200, 80)]);
}

#[tokio::test(start_paused = true)]
async fn holders_still_count_and_waiters_enter_when_the_slots_change() {
    let with = |slots| format!("key = 'all'; slots = {slots}; wait = '1h'");
    let limits = limits(&rule(&with(2)));
    let (app, pool) = (app(&limits), limits.concurrency_limiter("r").unwrap());
    let mut held = vec![send(&app, to("/")).await, send(&app, to("/")).await];
    let waiters = [(); 2].map(|()| tokio::spawn(send(&app, to("/"))));
    let in_use = async || {
        sleep(secs(1)).await;
        pool.in_use(Key::SHARED).await.unwrap()
    };
    assert_eq!(in_use().await, 2);
    replace(&limits, &with(3));
    assert_eq!((in_use().await, waiters.each_ref().map(|it| it.is_finished())), (3, [true, false]));
    replace(&limits, &with(1));
    held.clear();
    assert_eq!((in_use().await, waiters[1].is_finished()), (1, false));
    for waiter in waiters {
        assert_eq!(waiter.await.unwrap().status(), 200);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dry_run_is_switched_on_and_off_with_what_it_has_counted() {
    for limit in ["quota = '3/day'", "slots = 3"] {
        let with = |dry_run| format!("key = 'all'; {limit}; wait = '1s'; dry_run = {dry_run}");
        let limits = limits(&rule(&with(true)));
        let (app, mut held) = (app(&limits), Vec::new());
        for (dry_run, expected) in [(true, 5), (false, 0), (true, 5)] {
            replace(&limits, &with(dry_run));
            let before = held.len();
            for _ in 0..5 {
                held.extend(Some(send(&app, to("/")).await).filter(|it| it.status() == 200));
            }
            assert_eq!(held.len() - before, expected, "{limit}");
        }
    }
}

/// Sends requests of the plan "pro" at once, and replaces the rule half a second later. Gives the status of
/// each and the whole seconds that it took.
async fn waiters_across(before: &str, after: &str, requests: usize) -> Vec<(u16, u64)> {
    let (limits, started) = (limits(&rule(before)), Instant::now());
    let outcome = async |app| (send(&app, user("pro")()).await, started.elapsed().as_secs());
    let reload = async {
        sleep(Duration::from_millis(500)).await;
        replace(&limits, after);
    };
    let (outcomes, ()) =
        tokio::join!(join_all((0..requests).map(|_| outcome(app(&limits)))), reload);
    outcomes.iter().map(|(response, seconds)| (response.status().as_u16(), *seconds)).collect()
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_becomes_a_dry_run_lets_its_waiters_go() {
    for limit in ["quota = '1/2s'", "quota = '1/2s queue=9'", "slots = 1"] {
        let before = format!("key = 'all'; {limit}; wait = '8s'");
        assert_eq!(
            waiters_across(&before, &format!("{before}; dry_run = true"), 4).await,
            [(200, 0); 4],
            "{limit}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_changed_plan_reaches_its_waiters() {
    let with = |limit: &str| format!("key = 'all'; wait = '8s'; by = 'header:user'; {limit}");
    for (before, after, expected) in [
        (
            "quota = '0/s'; quotas.pro = '1/2s'",
            "quota = '0/s'; quotas.pro = '100/s'",
            [(200, 0); 3],
        ),
        (
            "quota = '9/s'; quotas.pro = '1/2s'",
            "quota = '9/s'; quotas.other = '1/2s'",
            [(200, 0); 3],
        ),
        (
            "quota = '9/s'; quotas.pro = '1/2s'",
            "quota = '9/s'; quotas.pro = '0/s'",
            [(200, 0), (429, 0), (429, 0)],
        ),
        ("slots = 0; quotas.pro = 1", "slots = 0; quotas.pro = 2", [(200, 0), (200, 0), (503, 8)]),
        ("slots = 'adaptive'; quotas.pro = 1", "slots = 'adaptive'; quotas.pro = 3", [(200, 0); 3]),
        (
            "slots = 0; quotas = { pro = 1, big = 1 }",
            "slots = 0; quotas = { pro = 1, big = 9 }",
            [(200, 0), (503, 8), (503, 8)],
        ),
    ] {
        assert_eq!(waiters_across(&with(before), &with(after), 3).await, expected, "{after}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_lockout_is_added_and_removed_and_one_that_runs_goes_on() {
    let limits = limits(&rule("key = 'header:user'; quota = '1/s'"));
    let reason = async |name| {
        passes(&app(&limits), user(name)).await;
        send(&app(&limits), user(name)()).await.extensions().get::<Refusal>().unwrap().reason()
    };
    assert_eq!(reason("a").await, Reason::OverQuota);
    replace(&limits, "key = 'header:user'; quota = '1/s'; lockout = '1h'");
    assert_eq!(reason("a").await, Reason::Blocked);
    replace(&limits, "key = 'header:user'; quota = '1/s'");
    assert_eq!((reason("a").await, reason("b").await), (Reason::Blocked, Reason::OverQuota));
}

#[tokio::test]
async fn a_text_that_fails_changes_nothing_and_each_change_is_logged() {
    let rules = |rules: &[(&str, &str)]| {
        String::from_iter(
            rules.iter().map(|(name, it)| format!("[rule.{name}]\nkey = 'all'\nquota = '{it}'\n")),
        )
    };
    let limits = limits(&rules(&[("kept", "9/h"), ("changed", "0/h"), ("removed", "9/h")]));
    let (log, good) =
        (Log::start(), rules(&[("added", "9/h"), ("changed", "1/h"), ("kept", "9 per hour")]));
    for bad in [good.clone() + "[rule.z]\nkey = 'unknown'\nslots = 1", String::new()] {
        assert!(limits.replace(&bad).is_err() && limits.replace(&bad).is_err());
        let [logged] = &log.take()[..] else { panic!("not logged once") };
        assert!(
            logged.starts_with("ERROR")
                && logged.ends_with(&limits.last_error().unwrap().to_string())
        );
    }
    assert_eq!(limits.rule_names(), ["changed", "kept", "removed"]);
    assert_eq!(verdict(&app(&limits), to("/")).await, "changed");

    log.take();
    limits.replace(&(good + "[exempt]\npath = '/health'")).unwrap();
    let expected = [
        r#"INFO a rule was added rule="added" now=key = "all", quota = "9/h""#,
        r#"INFO a rule was changed rule="changed" keeps_counts=true was=key = "all", quota = "0/h" now=key = "all", quota = "1/h""#,
        r#"INFO a rule was removed rule="removed" was=key = "all", quota = "9/h""#,
        "INFO the settings for all rules were changed",
        "INFO the limits can be loaded again",
    ];
    let logged = log.take();
    assert!(
        logged.len() == 5 && logged.iter().zip(expected).all(|(it, start)| it.starts_with(start)),
        "{logged:#?}"
    );
    assert!(limits.last_error().is_none());
}
