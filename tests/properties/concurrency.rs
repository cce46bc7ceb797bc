//! What the concurrency limiter promises, whatever order its waiters are run in.

use std::{
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use fastrand::Rng;
use tower_weir::{ConcurrencyLimiter, LocalBackend, ManualClock, Permit, Reason, Refusal};

use crate::{at_once, seeds};

const MAX_WAITERS: usize = 6;

#[derive(Default)]
pub struct Alarm(pub AtomicBool);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Caller {
    call: Pin<Box<dyn Future<Output = Result<Permit, Refusal>>>>,
    gives_up_at: Duration,
    /// A caller runs only after this has rung, so a lost wake-up shows.
    alarm: Arc<Alarm>,
}

/// One key's holders and waiters, as its callers see them.
struct Crowd {
    seed: u64,
    key: &'static str,
    limiter: ConcurrencyLimiter,
    clock: ManualClock,
    limit: usize,
    holders: Vec<Permit>,
    queue: Vec<Caller>,
}

impl Crowd {
    fn act(&mut self, rng: &mut Rng) {
        match rng.u8(..20) {
            0..7 => {
                let some_time = Duration::from_secs(rng.u64(1..5));
                self.arrive([Duration::ZERO, some_time, Duration::MAX][rng.usize(..3)]);
            }
            7..11 if !self.holders.is_empty() => {
                drop(self.holders.remove(rng.usize(..self.holders.len())));
            }
            11..13 if !self.queue.is_empty() => {
                drop(self.queue.remove(rng.usize(..self.queue.len())));
            }
            13 => self.clock.advance(Duration::from_secs(1)),
            14..16 => self.resize(rng.usize(..5)),
            16 => self.settle(rng),
            _ => drop(self.run_one(rng)),
        }
    }

    fn resize(&mut self, limit: usize) {
        at_once(self.limiter.set_limit_for(self.key, limit)).unwrap();
        self.limit = limit;
    }

    fn arrive(&mut self, longest_wait: Duration) {
        let (limiter, key, ahead) = (self.limiter.clone(), self.key, self.queue.len());
        let has_room = self.holders.len() + ahead < self.limit;
        self.queue.push(Caller {
            call: Box::pin(async move { limiter.acquire_within(key, longest_wait).await }),
            gives_up_at: self.clock.now().saturating_add(longest_wait),
            alarm: Arc::default(),
        });
        let got_in = self.run(ahead);
        assert_eq!(got_in, has_room, "seed {}: a newcomer gets in if there is room", self.seed);
        assert!(self.queue.len() <= MAX_WAITERS, "seed {}: the queue is too long", self.seed);
    }

    /// Polls the caller with `ahead` others before it, and says whether it got a permit.
    fn run(&mut self, ahead: usize) -> bool {
        let (seed, held) = (self.seed, self.holders.len());
        let caller = &mut self.queue[ahead];
        let waker = Waker::from(Arc::clone(&caller.alarm));
        let Poll::Ready(result) = caller.call.as_mut().poll(&mut Context::from_waker(&waker))
        else {
            return false;
        };
        let gives_up_at = self.queue.remove(ahead).gives_up_at;
        match result {
            Ok(permit) => {
                assert!(held < self.limit, "seed {seed}: over the limit");
                assert!(held + ahead < self.limit, "seed {seed}: took an earlier waiter's slot");
                self.holders.push(permit);
            }
            Err(refusal) => {
                let has_cause = match refusal.reason() {
                    Reason::Closed => self.limit == 0,
                    Reason::Busy => self.clock.now() >= gives_up_at,
                    Reason::TooManyWaiters => ahead == MAX_WAITERS,
                    _ => false,
                };
                assert!(has_cause, "seed {seed}: {refusal}, without cause");
            }
        }
        self.holders.len() > held
    }

    /// Runs any one caller that was woken, if there is one.
    fn run_one(&mut self, rng: &mut Rng) -> Option<bool> {
        let is_woken = |index: &usize| self.queue[*index].alarm.0.load(Relaxed);
        let index = rng.choice((0..self.queue.len()).filter(is_woken).collect::<Vec<_>>())?;
        self.queue[index].alarm.0.store(false, Relaxed);
        Some(self.run(index))
    }

    /// Runs the callers until all sleep. Only those who have to may still be waiting then.
    fn settle(&mut self, rng: &mut Rng) {
        let (seed, now) = (self.seed, self.clock.now());
        assert!((0..1_000).any(|_| self.run_one(rng).is_none()), "seed {seed}: waiters spin");
        for caller in &self.queue {
            assert!(caller.gives_up_at > now, "seed {seed}: a waiter sleeps past its deadline");
            assert!(self.limit > 0, "seed {seed}: a waiter sleeps at a closed door");
            assert!(
                self.holders.len() >= self.limit,
                "seed {seed}: a waiter sleeps by a free slot"
            );
        }
    }

    fn finish(mut self, rng: &mut Rng) {
        self.resize(3);
        while !(self.holders.is_empty() && self.queue.is_empty()) {
            self.holders.clear();
            self.settle(rng);
        }
        (0..4).for_each(|_| self.arrive(Duration::ZERO));
        assert_eq!(self.holders.len(), 3, "seed {}: every slot is free at the end", self.seed);
    }
}

#[test]
fn slots_stay_within_the_limit_go_in_order_and_all_come_back() {
    for seed in seeds() {
        let (mut rng, clock) = (Rng::with_seed(seed), ManualClock::new());
        let limit = rng.usize(1..4);
        let limiter = ConcurrencyLimiter::builder("export", limit)
            .backend(LocalBackend::builder().max_keys(1).clock(clock.clone()).build())
            .max_waiters(MAX_WAITERS)
            .build();
        let mut crowds = ["alice", "bob"].map(|key| Crowd {
            seed,
            key,
            limiter: limiter.clone(),
            clock: clock.clone(),
            limit,
            holders: Vec::new(),
            queue: Vec::new(),
        });
        for _ in 0..300 {
            crowds[rng.usize(..2)].act(&mut rng);
        }
        crowds.into_iter().for_each(|crowd| crowd.finish(&mut rng));
    }
}
