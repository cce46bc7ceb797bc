//! A key's status, temporary quotas and the list, on each backend.

use std::{net::IpAddr, pin::pin, time::Duration};

use futures_util::poll;
use tower_weir::{ErrorKind, Key, ManualClock, Quota, RateLimiter, Reason, Source};

use crate::{
    each_backend::on_each_backend,
    suite::Backend,
    support::{LONG, eventually, millis, passes, quota, rate, slots, strict_rate},
};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3_600);

on_each_backend!(
    a_status_tells_a_blocked_key_from_a_spent_one_and_charges_nothing,
    a_status_names_where_the_quota_comes_from,
    a_temporary_quota_admits_exactly_its_count_and_then_what_applied_before_is_back,
    a_temporary_quota_ends_at_its_time_for_a_key_that_it_refuses,
    only_setting_and_clearing_end_a_temporary_quota_early,
    a_waiter_goes_when_a_temporary_quota_begins_or_ends,
    a_temporary_limit_comes_and_goes_and_takes_no_permit_away,
    a_waiter_for_a_slot_goes_when_a_temporary_limit_begins_or_ends,
    the_list_has_own_quotas_and_blocks_of_this_limiter_and_nothing_else,
    every_listed_key_can_be_acted_on_through_its_text,
    the_list_of_slots_has_own_limits,
);

async fn a_status_tells_a_blocked_key_from_a_spent_one_and_charges_nothing(
    backend: impl Backend,
    clock: ManualClock,
) {
    for text in ["5/day", "5/day fixed", "5/day calendar", "5/day sliding", "5/month"] {
        let limiter = strict_rate(&backend, text, text).lockout(MINUTE, HOUR).build();
        let standing = async |key| {
            let status = limiter.status(key).await.unwrap();
            assert_eq!(status.quota(), quota(text));
            (status.used(), status.remaining(), status.blocked_for())
        };
        assert_eq!(passes(&limiter, "blocked", 2).await, 2);
        limiter.block("blocked", HOUR).await.unwrap();
        assert_eq!(passes(&limiter, "spent", 5).await, 5);
        assert_eq!(passes(&limiter, "locked", 6).await, 5);
        clock.advance(millis(1_000));

        assert_eq!(standing("new").await, (0, 5, None), "{text}");
        assert_eq!(standing("spent").await, (5, 0, None), "{text}");
        assert_eq!(standing("blocked").await, (2, 0, Some(HOUR - millis(1_000))), "{text}");
        assert_eq!(standing("locked").await, (5, 0, Some(millis(59_000))), "{text}");
        assert_eq!(passes(&limiter, "new", 5).await, 5);
    }
}

async fn a_status_names_where_the_quota_comes_from(backend: impl Backend, _: ManualClock) {
    let (limiter, pool) = (rate(&backend, "api", "1/h"), slots(&backend, "api", 1));
    let (pro, pro_pool) = (limiter.under(quota("3/h")), pool.under(3));
    let origins = async || {
        let mut origins = Vec::new();
        for (limiter, pool) in [(&limiter, &pool), (&pro, &pro_pool)] {
            let (rate, slots) =
                (limiter.status("k").await.unwrap(), pool.status("k").await.unwrap());
            assert_eq!((slots.source(), slots.limit() as u64), (rate.source(), rate.remaining()));
            origins.push((rate.source(), rate.remaining()));
        }
        origins
    };
    assert_eq!(origins().await, [(Source::BuiltIn, 1), (Source::Plan, 3)]);
    limiter.set_quota(quota("2/h")).await.unwrap();
    pool.set_limit(2).await.unwrap();
    assert_eq!(origins().await, [(Source::Limiter, 2), (Source::Plan, 3)]);
    limiter.set_quota_for("k", quota("4/h")).await.unwrap();
    pool.set_limit_for("k", 4).await.unwrap();
    assert_eq!(origins().await, [(Source::Key, 4); 2]);

    let mut held = Vec::new();
    while let Ok(permit) = pro_pool.try_acquire("other").await {
        held.push(permit);
    }
    assert_eq!((held.len(), pro_pool.status("other").await.unwrap().in_use()), (3, 3));
}

async fn a_temporary_quota_admits_exactly_its_count_and_then_what_applied_before_is_back(
    backend: impl Backend,
    clock: ManualClock,
) {
    for algorithm in ["", "fixed", "calendar", "sliding"] {
        let per_minute = |count| quota(&format!("{count}/min {algorithm}"));
        let limiter = rate(&backend, &format!("a{algorithm}"), &per_minute(2).to_string());
        limiter.set_quota_for("own", per_minute(3)).await.unwrap();
        for (key, before, source) in [("plain", 2, Source::BuiltIn), ("own", 3, Source::Key)] {
            assert_eq!(passes(&limiter, key, 9).await, before);
            limiter.set_temporary_quota_for(key, per_minute(7), HOUR).await.unwrap();
            assert_eq!(passes(&limiter, key, 9).await, 7 - before, "{algorithm}");

            clock.advance(HOUR - MINUTE);
            let status = limiter.status(key).await.unwrap();
            assert_eq!((status.source(), status.temporary_for()), (Source::Key, Some(MINUTE)));
            assert_eq!(passes(&limiter, key, 9).await, 7, "{algorithm}");

            clock.advance(MINUTE);
            let status = limiter.status(key).await.unwrap();
            assert_eq!((status.source(), status.temporary_for()), (source, None));
            assert_eq!(passes(&limiter, key, 9).await, before, "{algorithm}");
        }
    }
}

async fn a_temporary_quota_ends_at_its_time_for_a_key_that_it_refuses(
    backend: impl Backend,
    clock: ManualClock,
) {
    let limiter = rate(&backend, "api", "5/day");
    for (key, lower, admitted) in
        [("closed", "0/day", 0), ("slow", "1/day", 1), ("log", "2/h sliding", 2)]
    {
        limiter.set_temporary_quota_for(key, quota(lower), millis(100)).await.unwrap();
        clock.advance(millis(99));
        assert_eq!(passes(&limiter, key, 9).await, admitted, "{key}");
        clock.advance(millis(1));
        assert_eq!(passes(&limiter, key, 9).await, if key == "slow" { 4 } else { 5 }, "{key}");
    }
}

async fn only_setting_and_clearing_end_a_temporary_quota_early(
    backend: impl Backend,
    _: ManualClock,
) {
    let limiter = rate(&backend, "api", "1/month");
    let raise = async |lasts| limiter.set_temporary_quota_for("k", quota("9/h"), lasts).await;
    let in_force = async || {
        let status = limiter.status("k").await.unwrap();
        (status.quota().capacity(), status.temporary_for())
    };
    assert_eq!(passes(&limiter, "k", 2).await, 1);
    limiter.block("k", MINUTE).await.unwrap();
    raise(HOUR).await.unwrap();
    assert_eq!(limiter.try_acquire("k").await.unwrap_err().reason(), Reason::Blocked);
    limiter.clear_quota_for("k").await.unwrap();
    let status = limiter.status("k").await.unwrap();
    assert_eq!((status.used(), status.blocked_for()), (1, Some(MINUTE)));
    assert_eq!(in_force().await, (1, None));

    raise(HOUR).await.unwrap();
    limiter.reset("k").await.unwrap();
    limiter.unblock("k").await.unwrap();
    assert_eq!(limiter.quota_for("k").await.unwrap(), None);
    assert!(limiter.set_quota_if_absent_for("k", quota("2/h")).await.unwrap());
    let too_long = raise(Quota::MAX_PERIOD + MINUTE).await.unwrap_err();
    assert_eq!(too_long.kind(), ErrorKind::InvalidConfig, "{too_long}");
    assert_eq!(in_force().await, (9, Some(HOUR)));

    for lasts in [MINUTE, Quota::MAX_PERIOD] {
        raise(lasts).await.unwrap();
        assert_eq!(in_force().await, (9, Some(lasts)));
    }
    raise(Duration::ZERO).await.unwrap();
    assert_eq!(in_force().await, (2, None));
    raise(HOUR).await.unwrap();
    limiter.set_quota_for("k", quota("3/h")).await.unwrap();
    assert_eq!(in_force().await, (3, None));
}

async fn a_waiter_goes_when_a_temporary_quota_begins_or_ends(
    backend: impl Backend,
    clock: ManualClock,
) {
    let until_it_waits = async |limiter: &RateLimiter| {
        assert_eq!(passes(limiter, "k", 1).await, 1);
        let limiter = limiter.clone();
        let waiter = tokio::spawn(async move { limiter.acquire("k").await });
        tokio::time::sleep(millis(100)).await;
        assert!(!waiter.is_finished());
        async || tokio::time::timeout(LONG, waiter).await.unwrap().unwrap().unwrap()
    };
    let slow = rate(&backend, "slow", "1/day");
    let until_it_goes = until_it_waits(&slow).await;
    slow.set_temporary_quota_for("k", quota("9/day"), HOUR).await.unwrap();
    until_it_goes().await;

    let quick = rate(&backend, "quick", "9/day");
    quick.set_temporary_quota_for("k", quota("1/day"), MINUTE).await.unwrap();
    let until_it_goes = until_it_waits(&quick).await;
    clock.advance(MINUTE);
    until_it_goes().await;
}

async fn a_temporary_limit_comes_and_goes_and_takes_no_permit_away(
    backend: impl Backend,
    clock: ManualClock,
) {
    let pool = slots(&backend, "pool", 1);
    let standing = async || {
        let status = pool.status("k").await.unwrap();
        assert_eq!(pool.limit_in_force("k").await.unwrap(), status.limit());
        (status.limit(), status.in_use(), status.temporary_for())
    };
    pool.set_limit_for("k", 2).await.unwrap();
    pool.set_temporary_limit_for("k", 4, millis(2_000)).await.unwrap();
    let mut held = Vec::new();
    while let Ok(permit) = pool.try_acquire("k").await {
        held.push(permit);
    }
    assert_eq!(standing().await, (4, 4, Some(millis(2_000))));
    assert_eq!(pool.limit_for("k").await.unwrap(), Some(2));

    clock.advance(millis(2_000));
    assert_eq!(standing().await, (2, 4, None));
    held.truncate(2);
    assert_eq!(pool.try_acquire("k").await.unwrap_err().reason(), Reason::Busy);
    held.truncate(1);
    held.push(pool.try_acquire("k").await.unwrap());

    pool.set_temporary_limit_for("k", 0, HOUR).await.unwrap();
    assert_eq!(pool.try_acquire("k").await.unwrap_err().reason(), Reason::Closed);
    pool.clear_limit_for("k").await.unwrap();
    assert_eq!(standing().await, (1, 2, None));
}

async fn a_waiter_for_a_slot_goes_when_a_temporary_limit_begins_or_ends(
    backend: impl Backend,
    clock: ManualClock,
) {
    let pool = slots(&backend, "pool", 3);
    pool.set_temporary_limit_for("k", 1, HOUR).await.unwrap();
    let mut held = vec![pool.try_acquire("k").await.unwrap()];
    for ends in [false, true] {
        let mut waiter = pin!(pool.acquire("k"));
        for _ in 0..5 {
            assert!(poll!(&mut waiter).is_pending());
            tokio::time::sleep(millis(10)).await;
        }
        match ends {
            false => pool.set_temporary_limit_for("k", 2, millis(1_000)).await.unwrap(),
            true => clock.advance(millis(1_000)),
        }
        held.push(tokio::time::timeout(LONG, waiter).await.unwrap().unwrap());
    }
    eventually("all three hold", async || pool.in_use("k").await.unwrap() == 3).await;
}

async fn the_list_has_own_quotas_and_blocks_of_this_limiter_and_nothing_else(
    backend: impl Backend,
    clock: ManualClock,
) {
    let limiter = strict_rate(&backend, "a*", "2/month").lockout(HOUR, HOUR).build();
    for name in ["a", "ab", "a*:b"] {
        let other = rate(&backend, name, "1/h");
        other.block("stranger", HOUR).await.unwrap();
        other.set_quota_for("stranger", quota("5/h")).await.unwrap();
    }
    slots(&backend, "a*", 1).set_limit_for("holder", 2).await.unwrap();
    limiter.set_quota(quota("3/month")).await.unwrap();
    assert_eq!((passes(&limiter, "plain", 1).await, passes(&limiter, "locked", 4).await), (1, 3));
    for key in ["blocked", "both", "unblocked"] {
        limiter.block(key, MINUTE).await.unwrap();
    }
    for key in ["both", "lasting", "cleared"] {
        limiter.set_quota_for(key, quota("7/h")).await.unwrap();
    }
    limiter.set_temporary_quota_for("temporary", quota("9/h"), 2 * MINUTE).await.unwrap();
    limiter.unblock("unblocked").await.unwrap();
    limiter.clear_quota_for("cleared").await.unwrap();

    let listed = async || {
        let mut names = Vec::new();
        for (key, status) in limiter.special_keys().await.unwrap() {
            assert_eq!(status, limiter.status(&key).await.unwrap());
            names.push(key.to_string());
        }
        names
    };
    assert_eq!(listed().await, ["blocked", "both", "lasting", "temporary"]);
    clock.advance(MINUTE);
    assert_eq!(listed().await, ["both", "lasting", "temporary"]);
    clock.advance(MINUTE);
    assert_eq!(listed().await, ["both", "lasting"]);
}

async fn every_listed_key_can_be_acted_on_through_its_text(backend: impl Backend, _: ManualClock) {
    let limiter = rate(&backend, "api", "1/h");
    let address = |text: &str| Key::from(text.parse::<IpAddr>().unwrap());
    let keys = [
        Key::SHARED,
        "".into(),
        "a}:quota *?[x]\n".into(),
        "ip=192.0.2.1".into(),
        vec![0xff, 0].into(),
        address("192.0.2.1"),
        address("2001:db8::7"),
        (("a,b", address("::1")), 42).into(),
        "long".repeat(500).into(),
    ];
    for key in &keys {
        limiter.block(key, HOUR).await.unwrap();
        limiter.set_temporary_quota_for(key, quota("5/h"), HOUR).await.unwrap();
    }
    let listed = limiter.special_keys().await.unwrap();
    assert_eq!(listed.len(), keys.len());
    assert!(keys[..8].iter().all(|key| listed.iter().any(|(it, _)| it == key)), "{listed:?}");
    for (key, _) in listed {
        let key = Key::decode(&key.encode()).unwrap();
        limiter.unblock(&key).await.unwrap();
        limiter.clear_quota_for(&key).await.unwrap();
    }
    assert_eq!(limiter.special_keys().await.unwrap(), []);
    for key in keys {
        assert_eq!(limiter.status(key).await.unwrap().remaining(), 1);
    }
}

async fn the_list_of_slots_has_own_limits(backend: impl Backend, clock: ManualClock) {
    let pool = slots(&backend, "pool", 1);
    pool.set_limit(2).await.unwrap();
    pool.set_limit_for("lasting", 3).await.unwrap();
    pool.set_temporary_limit_for("temporary", 4, millis(500)).await.unwrap();
    let _held =
        (pool.try_acquire("plain").await.unwrap(), pool.try_acquire("lasting").await.unwrap());
    let listed = async || {
        let list = pool.special_keys().await.unwrap();
        Vec::from_iter(list.iter().map(|(key, it)| format!("{key} {}/{}", it.in_use(), it.limit())))
    };
    assert_eq!(listed().await, ["lasting 1/3", "temporary 0/4"]);
    clock.advance(millis(500));
    assert_eq!(listed().await, ["lasting 1/3"]);
}
