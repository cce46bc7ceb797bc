//! Priorities, tenants and short queues, whatever order the waiters are run in.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll, Waker},
    time::Duration,
};

use fastrand::Rng;
use tower_weir::{
    ConcurrencyLimiter, Ending, LocalBackend, ManualClock, Permit, Priority, Reason, Refusal,
};

use crate::{at_once, concurrency::Alarm, seeds};

const MAX_WAITERS: usize = 6;
const CLASSES: [Priority; 4] =
    [Priority::Critical, Priority::High, Priority::Normal, Priority::Low];

struct Caller {
    class: usize,
    tenant: u8,
    call: Pin<Box<dyn Future<Output = Result<Permit, Refusal>>>>,
    alarm: Arc<Alarm>,
}

struct Crowd {
    seed: u64,
    rng: Rng,
    limiter: ConcurrencyLimiter,
    is_short: bool,
    limit: usize,
    holders: Vec<(u8, Permit)>,
    /// In the order that they came.
    queue: Vec<Caller>,
}

/// The class, the tenant and the place in the queue.
type Seen = (usize, u8, usize);

impl Crowd {
    fn new(seed: u64, clock: &ManualClock) -> Self {
        let (is_short, limit) = (seed % 2 == 1, 1 + seed as usize % 3);
        let builder = ConcurrencyLimiter::builder("ranked", limit)
            .backend(LocalBackend::builder().max_keys(1).clock(clock.clone()).build())
            .max_waiters(MAX_WAITERS);
        let limiter = if is_short { builder.short_queue() } else { builder }.build();
        let (holders, queue) = Default::default();
        Self { seed, rng: Rng::with_seed(seed), limiter, is_short, limit, holders, queue }
    }

    fn arrive(&mut self) -> Option<Result<Seen, Seen>> {
        let (class, tenant) = (self.rng.usize(..4), self.rng.u8(..4));
        let handle = self.limiter.priority(CLASSES[class]);
        let handle = if tenant == 0 { handle } else { handle.fair_by(tenant) };
        let call = Box::pin(async move { handle.acquire_within("k", Duration::MAX).await });
        self.queue.push(Caller { class, tenant, call, alarm: Arc::default() });
        self.run(self.queue.len() - 1)
    }

    /// Who entered, or was put out.
    fn run(&mut self, place: usize) -> Option<Result<Seen, Seen>> {
        let caller = &mut self.queue[place];
        caller.alarm.0.store(false, Relaxed);
        let waker = Waker::from(Arc::clone(&caller.alarm));
        let Poll::Ready(result) = caller.call.as_mut().poll(&mut Context::from_waker(&waker))
        else {
            return None;
        };
        let Caller { class, tenant, .. } = self.queue.remove(place);
        match result {
            Ok(permit) => self.holders.push((tenant, permit)),
            Err(refusal) => {
                assert_eq!(refusal.reason(), Reason::TooManyWaiters, "seed {}", self.seed);
                return Some(Err((class, tenant, place)));
            }
        }
        assert!(self.holders.len() <= self.limit, "seed {}: over the limit", self.seed);
        Some(Ok((class, tenant, place)))
    }

    fn any_woken(&mut self) -> Option<usize> {
        let woken = (0..self.queue.len()).filter(|place| self.queue[*place].alarm.0.load(Relaxed));
        self.rng.choice(woken.collect::<Vec<_>>())
    }

    fn settle(&mut self) -> Vec<Result<Seen, Seen>> {
        let mut ended = Vec::new();
        for turn in 0.. {
            assert!(turn < 1_000, "seed {}: waiters spin", self.seed);
            let Some(place) = self.any_woken() else { break };
            ended.extend(self.run(place));
        }
        let is_full = self.holders.len() >= self.limit;
        assert!(
            is_full || self.queue.is_empty(),
            "seed {}: a waiter sleeps by a free slot",
            self.seed
        );
        assert!(self.queue.len() <= MAX_WAITERS, "seed {}: the queue is too long", self.seed);
        ended
    }

    fn held_by(&self, tenant: u8) -> usize {
        self.holders.iter().filter(|(holder, _)| *holder == tenant).count()
    }

    /// Frees one slot in a crowd that is asleep, and checks who gets it.
    fn release_and_judge(&mut self) {
        self.settle();
        let Some(holder) = self.rng.choice(0..self.holders.len()) else { return };
        drop(self.holders.remove(holder));
        let merit = |caller: &Caller| (caller.class, self.held_by(caller.tenant));
        let merits: Vec<_> = self.queue.iter().map(merit).collect();
        for (_, _, place) in self.settle().into_iter().flatten() {
            assert_eq!(Some(&merits[place]), merits.iter().min(), "seed {}", self.seed);
            let is_first = !merits[..place].contains(&merits[place]);
            assert!(is_first || self.is_short, "seed {}: it overtook an equal", self.seed);
        }
    }

    /// Adds a caller to a crowd that is asleep, and checks who is put out.
    fn arrive_and_judge(&mut self) {
        self.settle();
        let was_full = self.queue.len() == MAX_WAITERS;
        let ended: Vec<_> = self.arrive().into_iter().chain(self.settle()).collect();
        let put_out: Vec<_> = ended.into_iter().filter_map(Result::err).collect();
        assert_eq!(put_out.len(), usize::from(was_full), "seed {}", self.seed);
        for (class, ..) in put_out {
            assert!(
                self.queue.iter().all(|it| it.class <= class),
                "seed {}: a lower class stayed",
                self.seed
            );
        }
    }

    /// Wakes several at once, takes some of their slots away again, and runs them in any order.
    fn raise_and_lower(&mut self) {
        self.settle();
        let free = self.rng.usize(1..4);
        self.resize(self.holders.len() + 4);
        for _ in 0..self.rng.usize(..3) {
            self.holders.pop();
        }
        self.resize(self.holders.len() + free);
        let entered: Vec<_> = self.settle().into_iter().flatten().collect();
        let best_left = self.queue.iter().map(|caller| caller.class).min().unwrap_or(usize::MAX);
        assert!(
            entered.iter().all(|it| it.0 <= best_left),
            "seed {}: a lower class overtook",
            self.seed
        );
    }

    fn resize(&mut self, limit: usize) {
        at_once(self.limiter.set_limit(limit)).unwrap();
        self.limit = limit;
    }
}

#[test]
fn the_most_deserving_waiter_enters_the_least_is_put_out_and_nothing_remains() {
    for seed in seeds() {
        let clock = ManualClock::new();
        let mut crowd = Crowd::new(seed, &clock);
        for _ in 0..300 {
            let (holders, waiters) = (crowd.holders.len(), crowd.queue.len());
            match crowd.rng.u8(..20) {
                0..5 => drop(crowd.arrive()),
                5..9 => crowd.arrive_and_judge(),
                9..12 => crowd.release_and_judge(),
                12 if holders > 0 => drop(crowd.holders.remove(crowd.rng.usize(..holders))),
                13 if waiters > 0 => drop(crowd.queue.remove(crowd.rng.usize(..waiters))),
                14 => clock.advance(Duration::from_millis(crowd.rng.u64(..100))),
                15 => crowd.raise_and_lower(),
                16 => {
                    let limit = crowd.rng.usize(1..5);
                    crowd.resize(limit);
                }
                _ => drop(crowd.any_woken().map(|place| crowd.run(place))),
            }
        }
        (crowd.queue, crowd.holders) = Default::default();
        crowd.resize(3);
        let permits = [(); 4].map(|()| at_once(crowd.limiter.try_acquire("k")));
        assert_eq!(
            permits.iter().flatten().count(),
            3,
            "seed {seed}: every slot is free at the end"
        );
    }
}

#[test]
fn no_latency_takes_an_adaptive_limit_past_its_bounds() {
    for seed in seeds() {
        let (mut rng, clock) = (Rng::with_seed(seed), ManualClock::new());
        let least = rng.usize(1..50);
        let bounds = least..=least + rng.usize(..3) * rng.usize(..50);
        let limiter = ConcurrencyLimiter::adaptive("odd")
            .between(*bounds.start(), *bounds.end())
            .backend(LocalBackend::builder().max_keys(1).clock(clock.clone()).build())
            .build();
        let (mut scale, mut overloads, mut holders) = (0, 0, Vec::new());
        for _ in 0..60 {
            if rng.u8(..6) == 0 {
                (scale, overloads) = (rng.u32(..56), rng.u8(..3) * rng.u8(..128));
            }
            let limit = at_once(limiter.limit_in_force("k")).unwrap();
            assert!(bounds.contains(&limit), "seed {seed}: {limit} is outside {bounds:?}");
            let held = holders.len();
            holders.extend((0..=limit).flat_map(|_| at_once(limiter.try_acquire("k"))));
            // There may be more, for holders that linger or since the limit has just grown.
            let may_hold = limit.max(held)..=*bounds.end();
            assert!(may_hold.contains(&holders.len()), "seed {seed}: {} hold", holders.len());
            // From nothing at all to years, and now and then backwards.
            let step = Duration::from_nanos(rng.u64(..1 << scale));
            clock.set(if rng.u8(..30) == 0 {
                clock.now().saturating_sub(step)
            } else {
                clock.now() + step
            });
            for mut permit in holders.drain(rng.usize(..3).min(holders.len())..) {
                permit.mark(if rng.u8(..) < overloads {
                    Ending::Overload
                } else {
                    Ending::Success
                });
            }
        }
    }
}
