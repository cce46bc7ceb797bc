//! What blocks and lockouts promise.

use std::{sync::Mutex, time::Duration};

use fastrand::Rng;
use time::UtcDateTime;
use tower_weir::{Key, LocalBackend, ManualClock, Quota, RateLimiter, Reason};

use crate::{
    NANOSECOND, at_once,
    history::{Mix, check},
    player::Player,
    state::Forgetful,
};

#[test]
fn a_block_refuses_for_as_long_as_it_says_and_leaves_no_trace() {
    check(Mix::QuotaChanges, |history| {
        let (player, untouched) = (Player::after(history), Player::after(history));
        let lasts = history.last_plan.rate.period() / 3;
        at_once(player.limiter.block(Key::SHARED, lasts)).unwrap();
        let wait = untouched.budget().retry_after().unwrap().max(lasts);
        for (step, left) in
            [(Duration::ZERO, wait), (lasts - NANOSECOND, wait - lasts + NANOSECOND)]
        {
            player.clock.advance(step);
            let got = player.try_acquire(1).map_err(|it| (it.reason(), it.retry_after()));
            ensure!(got == Err((Reason::Blocked, Some(left))), "{got:?}, with {left:?} left");
        }
        // A refusal at a new rate converts the count, with a block or without.
        if untouched.budget().remaining() == 0 {
            untouched.try_acquire(1).unwrap_err();
        }
        player.clock.advance(NANOSECOND);
        untouched.clock.advance(lasts);
        let (got, expected) = (player.budget(), untouched.budget());
        ensure!(got == expected, "{got:?} instead of {expected:?}");
        Ok(())
    });
}

const HOUR: Duration = Duration::from_secs(3_600);
const COUNT: u64 = 3;
const LOCKOUT: (u64, u64) = (48, 400);

/// A monthly quota with lockouts, in whole hours since the epoch.
#[derive(Default)]
struct Model {
    used: (u64, u64),
    blocked_until: u64,
    locked_until: u64,
    length: u64,
}

fn month_end(now: u64) -> u64 {
    let time = UtcDateTime::from_unix_timestamp(now as i64 * 3_600).unwrap();
    let days = time.month().length(time.year()) + 1 - time.day();
    now + u64::from(days) * 24 - u64::from(time.hour())
}

impl Model {
    /// The hours to wait.
    fn ask(&mut self, now: u64) -> Option<u64> {
        if self.used.0 != month_end(now) {
            self.used = (month_end(now), 0);
        }
        if now >= self.blocked_until.max(self.locked_until) {
            if self.used.1 < COUNT {
                self.used.1 += 1;
                return None;
            }
            let is_remembered = now < self.locked_until + LOCKOUT.1;
            self.length = if is_remembered { LOCKOUT.1.min(self.length * 2) } else { LOCKOUT.0 };
            self.locked_until = now + self.length;
        }
        let quota = if self.used.1 < COUNT { 0 } else { self.used.0 };
        Some(quota.max(self.blocked_until).max(self.locked_until) - now)
    }
}

#[test]
fn months_blocks_and_lockouts_follow_a_plain_model_also_when_stored_as_bytes() {
    for seed in crate::seeds() {
        let (rng, clock, mut model) =
            (&mut Rng::with_seed(seed), ManualClock::new(), Model::default());
        let builder = RateLimiter::builder("api", Quota::per_month(COUNT))
            .lockout(HOUR * LOCKOUT.0 as u32, HOUR * LOCKOUT.1 as u32);
        let limiters = [
            builder
                .clone()
                .backend(LocalBackend::builder().max_keys(9).clock(clock.clone()).build())
                .build(),
            builder.backend(Forgetful { stored: Mutex::default(), clock: clock.clone() }).build(),
        ];
        for _ in 0..200 {
            let (now, hours) = (clock.now().as_secs() / 3_600, 24 * rng.u32(..12));
            match rng.u8(..40) {
                0..12 => clock.advance(HOUR * hours),
                12 | 13 => {
                    limiters.iter().for_each(|it| at_once(it.block("k", HOUR * hours)).unwrap());
                    model.blocked_until = model.blocked_until.max(now + u64::from(hours));
                }
                14 => {
                    limiters.iter().for_each(|it| at_once(it.unblock("k")).unwrap());
                    model = Model { used: model.used, ..Model::default() };
                }
                15 => {
                    limiters.iter().for_each(|it| at_once(it.reset("k")).unwrap());
                    model = Model { blocked_until: model.blocked_until, ..Model::default() };
                }
                _ => {
                    let expected =
                        model.ask(now).map(|wait| (Reason::Blocked, Some(HOUR * wait as u32)));
                    for limiter in &limiters {
                        let got = at_once(limiter.try_acquire("k")).err();
                        assert_eq!(
                            got.map(|it| (it.reason(), it.retry_after())),
                            expected,
                            "seed {seed}"
                        );
                    }
                }
            }
        }
    }
}
