//! A thousand reloads while other threads send requests.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    thread,
};

use axum::{Extension, Router};
use tower_weir::{Charges, Key, LocalBackend, ManualClock, config::Limits};

use crate::support::{send, text, to};

/// Both of `one` and `two` have the file's number in their quota. A file has one of `even` and `odd`.
fn file(number: u64) -> String {
    let (count, parity) = (1_000_000 + number, ["even", "odd"][number as usize % 2]);
    format!(
        "[rule.one]\nkey = 'all'\nquota = '{count}/day fixed'\n\
         [rule.two]\npath = ['/', '/{number}']\nkey = 'closure'\nquota = '{count}/day sliding'\n\
         [rule.{parity}]\nkey = 'closure'\nquota = '{count}/day'\n\
         [rule.scarce]\npath = '/scarce'\nkey = 'all'\nquota = '100/day'\nwait = '{}ms'\n\
         [rule.slots]\nkey = 'all'\nslots = {}\nwait = '1h'",
        number + 1,
        1 + number % 3,
    )
}

#[test]
fn nobody_is_wrongly_refused_or_meets_two_files_no_count_is_lost_and_nothing_is_kept() {
    let (clock, in_closures) = (LocalBackend::builder().clock(ManualClock::new()), Arc::new(()));
    let held = Arc::clone(&in_closures);
    let limits = Limits::builder().local(clock).expose_charges();
    let limits = limits
        .key("closure", move |_| Some(Arc::strong_count(&held).min(1)))
        .parse(&file(0))
        .unwrap();
    let quotas = async |Extension(charges): Extension<Charges>| {
        let each = charges.iter().map(|it| (it.limiter(), it.budget().unwrap().quota().capacity()));
        match Vec::from_iter(each)[..] {
            [(parity, first), ("one", second), ("two", third)] => {
                (first == second && second == third && (parity == "odd") == (first % 2 == 1))
                    .to_string()
            }
            _ => String::new(),
        }
    };
    let app = Router::new().fallback(quotas).layer(limits.layer());
    let (is_over, rounds, scarce) = (AtomicBool::new(false), AtomicU64::new(0), AtomicU64::new(0));
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let client = async || {
        while !is_over.load(SeqCst) {
            assert_eq!(text(send(&app, to("/")).await).await, "true");
            scarce.fetch_add((send(&app, to("/scarce")).await.status() == 200).into(), SeqCst);
            rounds.fetch_add(1, SeqCst);
        }
    };
    thread::scope(|scope| {
        let clients = [(); 3].map(|()| scope.spawn(|| runtime().block_on(client())));
        for number in 1..=1_000 {
            limits.replace(&file(number)).unwrap();
            while rounds.load(SeqCst) < 3 * number && !clients.iter().any(|it| it.is_finished()) {
                thread::yield_now();
            }
        }
        is_over.store(true, SeqCst);
    });

    let (rounds, scarce) = (rounds.into_inner(), scarce.into_inner());
    runtime().block_on(async {
        let used = async |rule, key: Key| {
            limits.rate_limiter(rule).unwrap().status(key).await.unwrap().used()
        };
        assert_eq!(
            (scarce, used("one", Key::SHARED).await, used("two", 1.into()).await),
            (100, rounds + 100, rounds)
        );
        assert_eq!(
            limits.concurrency_limiter("slots").unwrap().in_use(Key::SHARED).await.unwrap(),
            0
        );
    });
    drop((app, limits));
    assert_eq!(Arc::strong_count(&in_closures), 1, "the rules of some file are still there");
}
