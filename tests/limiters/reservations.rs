//! Booking turns without sleeping, and giving them back.

use std::time::Duration;

use tower_weir::RateLimiter;

use crate::support::{Bench, COUNTING, EVERY_ALGORITHM, NANOSECOND, at_once, ms, quota, secs};

#[test]
fn a_turn_further_off_than_the_longest_wait_is_refused_and_books_nothing() {
    let bench = Bench::new("1/s");
    assert_eq!(bench.passes(1), 1);
    let within = |longest| at_once(bench.limiter.reserve("alice", 1, longest));
    assert_eq!(within(secs(1) - NANOSECOND).unwrap_err().retry_after(), Some(secs(1)));
    assert_eq!(within(secs(1)).unwrap().delay(), secs(1));
}

#[test]
fn a_cancelled_turn_goes_to_the_next_caller() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        bench.reserve(1).unwrap().cancel();
        assert_eq!(bench.passes(20), quota(text).capacity(), "{text}");
        let turn = bench.reserve(1).unwrap();
        let delay = turn.delay();
        at_once(turn.cancel().into_future());
        assert_eq!(bench.passes(1), 0, "{text}");
        assert_eq!(bench.reserve(1).unwrap().delay(), delay, "{text}");
    }
}

#[test]
fn a_turn_that_a_later_one_stands_on_is_not_booked_twice() {
    for algorithm in COUNTING.into_iter().chain(["queue=9", "pay-later", "warm-up=2s"]) {
        let bench = Bench::new(&format!("1/s {algorithm}"));
        bench.passes(20);
        let (earlier, later) = (bench.reserve(1).unwrap(), bench.reserve(1).unwrap());
        earlier.cancel();
        assert_eq!(bench.reserve(1).unwrap().delay(), later.delay() + secs(1), "{algorithm}");
    }
}

#[test]
fn cancelling_from_the_back_gives_every_turn_back() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        bench.passes(20);
        let (earlier, later) = (bench.reserve(1).unwrap(), bench.reserve(1).unwrap());
        let delay = earlier.delay();
        later.cancel();
        earlier.cancel();
        assert_eq!(bench.reserve(1).unwrap().delay(), delay, "{text}");
    }
}

#[test]
fn a_token_that_has_grown_back_is_not_returned_a_second_time() {
    for text in EVERY_ALGORITHM {
        let bench = Bench::new(text);
        let turn = bench.reserve(1).unwrap();
        bench.clock.advance(secs(10));
        bench.passes(20);
        turn.cancel();
        assert_eq!(bench.passes(20), 0, "{text}");
    }
}

#[test]
fn an_earlier_charge_comes_back_while_nobody_waits() {
    for algorithm in COUNTING {
        let bench = Bench::new(&format!("10/day {algorithm}"));
        let turn = bench.reserve(4).unwrap();
        bench.clock.advance(ms(1));
        assert_eq!(bench.passes(3), 3);
        turn.cancel();
        assert_eq!(bench.passes(20), 7, "{algorithm}");
    }
}

#[test]
fn several_limiters_are_booked_all_or_nothing_and_the_longest_wait_counts() {
    let (user, sku) = (Bench::new("2/min"), Bench::new("1/s"));
    let both = |longest| {
        let keys = [(&user.limiter, "alice"), (&sku.limiter, "alice")];
        at_once(RateLimiter::reserve_all(keys, 1, longest))
    };
    assert_eq!(both(Duration::ZERO).unwrap().delay(), Duration::ZERO);
    assert_eq!(both(Duration::ZERO).unwrap_err().retry_after(), Some(secs(1)));
    assert_eq!(user.remaining(), 1);

    assert_eq!(both(secs(1)).unwrap().delay(), secs(1));
    assert_eq!(both(Duration::ZERO).unwrap_err().retry_after(), Some(secs(30)));
    let turn = both(Duration::MAX).unwrap();
    assert_eq!(turn.delay(), secs(30));
    turn.cancel();
    assert_eq!((user.delays(1), sku.delays(1)), (vec![Some(30_000)], vec![Some(2_000)]));
}

#[test]
fn one_key_named_twice_in_a_booking_is_not_left_half_charged() {
    let bench = Bench::new("3/min");
    let twice = [(&bench.limiter, "alice"), (&bench.limiter, "alice")];
    assert!(at_once(RateLimiter::reserve_all(twice, 2, Duration::ZERO)).is_err());
    assert_eq!(bench.remaining(), 3);
}
