//! The step and the state that other backends are built from.

use std::time::Duration;

use tower_weir::backend::{State, Verdict};

use crate::support::{EVERY_ALGORITHM, ms, quota, secs};

const START: Duration = secs(1_700_000_000);

/// The state after a few requests, and its quota.
fn used_states() -> impl Iterator<Item = (tower_weir::Quota, State)> {
    let unusual = ["999,999,999,999,989/day", "10/day calendar offset=16h"];
    EVERY_ALGORITHM.into_iter().chain(unusual).map(|text| {
        let (quota, mut state) = (quota(text), State::new());
        for step in 0..4 {
            quota.step(&mut state, START + ms(step), quota.rate().count() / 10, Duration::MAX);
        }
        (quota, state)
    })
}

#[test]
fn a_state_comes_back_from_its_bytes() {
    assert_eq!(State::from_bytes(&State::new().to_bytes()), Some(State::new()));
    for (quota, state) in used_states() {
        assert_ne!(state, State::new(), "{quota}");
        assert_eq!(State::from_bytes(&state.to_bytes()), Some(state), "{quota}");
    }
}

#[test]
fn bytes_that_are_no_state_are_turned_down() {
    for (quota, state) in used_states() {
        let bytes = state.to_bytes();
        for wrong in [&bytes[1..], &bytes[8..], &bytes[..bytes.len() - 8], b"not a state 0123"] {
            assert_eq!(State::from_bytes(wrong), None, "{quota}");
        }
    }
}

#[test]
fn a_damaged_state_that_can_be_read_still_gives_a_verdict_within_the_longest_wait() {
    for (quota, state) in used_states() {
        let bytes = state.to_bytes();
        for (word, fill) in (0..bytes.len() / 8).flat_map(|word| [(word, 0), (word, 0xff)]) {
            let mut damaged = bytes.clone();
            damaged[word * 8..][..8].fill(fill);
            let Some(mut state) = State::from_bytes(&damaged) else { continue };
            for _ in 0..20 {
                let verdict = quota.step(&mut state, START + ms(5), 1, secs(1));
                assert!(!matches!(verdict, Verdict::Go(wait) if wait > secs(1)), "{quota}");
            }
        }
    }
}

#[test]
fn from_the_time_it_goes_idle_and_no_sooner_a_state_decides_as_a_new_one() {
    let verdicts = |quota: tower_weir::Quota, mut state: State, now| {
        let cost = quota.rate().count() / 10;
        [(); 15].map(|()| quota.step(&mut state, now, cost, Duration::MAX))
    };
    for (quota, state) in used_states() {
        for (now, is_idle) in [(state.idle_at(), true), (state.idle_at() - ms(1), false)] {
            let as_new = verdicts(quota, state.clone(), now) == verdicts(quota, State::new(), now);
            assert_eq!(as_new, is_idle, "{quota}");
        }
    }
}

#[test]
fn a_state_with_a_count_for_every_algorithm_comes_back_from_its_bytes() {
    let mut state = State::new();
    for text in EVERY_ALGORITHM {
        quota(text).step(&mut state, START, 1, Duration::MAX);
    }
    assert_eq!(State::from_bytes(&state.to_bytes()).as_ref(), Some(&state));
    assert_eq!(state.idle_at(), START + secs(1));

    let bucket = used_states().next().unwrap().1.to_bytes();
    assert_eq!(State::from_bytes(&[&bucket[..], &bucket].concat()), None);
}

/// In the first release's layout, 7 of 10 a minute are taken.
#[test]
fn the_bytes_of_the_first_release_give_the_right_decisions() {
    let (start, minute) = (START.as_nanos() as u64, 60_000_000_000);
    for (text, words) in [
        ("10/min", &[1, start, 42_000_000_000, 0, 1, 6_000_000_000, 0][..]),
        ("10/min fixed", &[4, start + 1_000_000_000, start, minute, u64::MAX, 7, 0]),
        ("10/min sliding", &[5, start, minute, 0, start, 7]),
    ] {
        let bytes: Vec<_> = words.iter().copied().flat_map(u64::to_le_bytes).collect();
        let mut state = State::from_bytes(&bytes).unwrap();
        let mut ask = || quota(text).step(&mut state, START + secs(1), 1, Duration::ZERO);
        assert_eq!((0..9).filter(|_| ask() == Verdict::Go(Duration::ZERO)).count(), 3, "{text}");
    }
}
