//! Limiters of one name on one backend.

use futures_util::FutureExt;
use tower_weir::{LocalBackend, Quota, RateLimiter};

use crate::support::Log;

fn on(backend: &LocalBackend, name: &str, text: &str) -> RateLimiter {
    RateLimiter::builder(name, text.parse::<Quota>().unwrap()).backend(backend.clone()).build()
}

fn ask_each(limiters: &[RateLimiter]) {
    limiters.iter().for_each(|limiter| drop(limiter.try_acquire("k").now_or_never()));
}

#[test]
fn two_that_differ_in_rate_or_algorithm_get_one_warning_that_names_them() {
    for (first, second) in [
        ("1/h", "100/s"),
        ("60/min fixed", "1/s fixed"),
        ("5/h", "5/h sliding"),
        ("5/day calendar", "5/day calendar offset=1h"),
    ] {
        let (log, backend) = (Log::start(), LocalBackend::new());
        ask_each(&[first, second, second, "7/s"].map(|text| on(&backend, "api", text)));
        let [warning] = &log.warnings()[..] else { panic!("not one warning for {second}") };
        assert!(warning.starts_with("WARN two limiters of one name"), "{warning}");
        assert!(warning.ends_with(&format!("limiter=\"api\" quota={second} other={first}")));
    }
}

#[test]
fn another_burst_queue_name_or_backend_is_fine_and_so_is_a_limiter_that_is_gone() {
    let (log, backend) = (Log::start(), LocalBackend::new());
    let one_rate = ["1/s", "1/s burst=9", "1/s queue=5", "60/min"];
    let live = one_rate.map(|text| on(&backend, "api", text));
    ask_each(&live);
    ask_each(&[on(&backend, "login", "5/h"), on(&LocalBackend::new(), "api", "5/h")]);
    drop(live);
    ask_each(&[on(&backend, "api", "5/h")]);
    assert_eq!(log.warnings(), [""; 0]);
}

#[tokio::test]
async fn a_quota_that_is_set_for_only_one_of_them_gets_the_warning_too() {
    let (log, backend) = (Log::start(), LocalBackend::new());
    let both @ [changed, _] = &[(); 2].map(|()| on(&backend, "api", "1/h"));
    changed.set_quota("1/h burst=5".parse::<Quota>().unwrap()).await.unwrap();
    ask_each(both);
    assert_eq!(log.warnings().len(), 0);
    changed.set_quota("100/s".parse::<Quota>().unwrap()).await.unwrap();
    ask_each(both);
    assert_eq!(log.warnings().len(), 1);
}
