//! The real limiters of a file, on a clock that follows a log.

use std::{hint::black_box, mem, time::Duration};

use futures_util::FutureExt;
use indexmap::IndexMap;
use tower_weir::{
    Key, LocalBackend, ManualClock, MissingKey, Quota, RateLimiter, Refusal,
    config::{FileRule, LimitsFile, RuleFinder},
};

use super::chart::Chart;
use crate::{
    log::{Entry, Player},
    needs::Needs,
    report::Failure,
};

pub struct Stage<'a> {
    finder: RuleFinder,
    pub needs: Needs,
    pub rules: Vec<Replayed<'a>>,
    pub chart: Chart,
    clock: ManualClock,
    now: u64,
    /// Visits whose clients are still to be looked up.
    read: Vec<(u64, Key, Visit)>,
    /// Those of the request that is being played.
    visits: Vec<Visit>,
}

pub struct Replayed<'a> {
    pub rule: &'a FileRule,
    /// The first is under the rule's own quota, and the others under plans'. A rule of slots has none.
    pub limiters: Vec<(Quota, RateLimiter)>,
    pub clients: IndexMap<Key, Tally, foldhash::fast::RandomState>,
    pub total: Tally,
    pub delayed: u64,
    /// Requests that it matched, and that another rule refused.
    pub refused_by_others: u64,
    /// Requests for it whose lines do not tell what it needs.
    pub unanswered: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub matched: u64,
    pub refused: u64,
}

/// One request under one rule, with all else by its position.
#[derive(Clone, Copy)]
pub struct Visit {
    client: u32,
    limiter: u32,
    rule: u16,
    is_refused_for_no_key: bool,
    is_last: bool,
}

/// A limiter in this process decides at once.
fn at_once<T>(decision: impl Future<Output = T>) -> T {
    decision.now_or_never().expect("a local limiter does not wait to decide")
}

impl<'a> Stage<'a> {
    pub fn new(file: &'a LimitsFile) -> Result<Self, Failure> {
        let clock = ManualClock::new();
        let replayed = |rule: &'a FileRule| {
            let backend = || LocalBackend::builder().clock(clock.clone()).build();
            let limiter = rule
                .rate_limiter_builder()
                .map(|it| it.backend(backend()).dry_run(false).try_build());
            let limiters = Vec::from_iter(rule.quota().zip(limiter.transpose()?));
            Ok(Replayed {
                rule,
                limiters,
                clients: IndexMap::default(),
                total: Tally::default(),
                delayed: 0,
                refused_by_others: 0,
                unanswered: 0,
            })
        };
        let rules = file.rules().iter().map(replayed).collect::<Result<Vec<_>, Failure>>()?;
        let (finder, needs, chart) = (file.finder()?, Needs::of(file), Chart::new(rules.len()));
        Ok(Self {
            finder,
            needs,
            rules,
            chart,
            clock,
            now: 0,
            read: Vec::new(),
            visits: Vec::new(),
        })
    }

    /// The limiter, the key and the longest wait.
    fn demand(&self, visit: Visit) -> (&RateLimiter, &Key, Duration) {
        let Replayed { rule, limiters, clients, .. } = &self.rules[usize::from(visit.rule)];
        let (quota, limiter) = &limiters[visit.limiter as usize];
        let (key, _) = clients.get_index(visit.client as usize).expect("it was put there");
        (limiter, key, rule.longest_wait(quota))
    }

    /// All or nothing. Gives the visit that was refused, or else each that has to wait.
    fn decide(&self, visits: &[Visit]) -> Result<Vec<Visit>, Visit> {
        if let Some(keyless) = visits.iter().find(|visit| visit.is_refused_for_no_key) {
            return Err(*keyless);
        }
        let named = |refusal: Refusal| {
            let is_named = |visit: &&Visit| self.demand(**visit).0.name() == refusal.limiter();
            *visits.iter().find(is_named).unwrap_or(&visits[0])
        };
        let demands = || visits.iter().map(|visit| self.demand(*visit));
        if demands().all(|(.., wait)| wait.is_zero()) {
            // Where only one rule can refuse, none has to be undone, and that is much quicker.
            let has_room = |(limiter, key, _): (&RateLimiter, &Key, _)| {
                at_once(limiter.peek(key)).is_ok_and(|budget| budget.remaining() > 0)
            };
            let decision = match demands().skip(1).all(has_room) {
                true => {
                    demands().try_for_each(|(limiter, key, _)| at_once(limiter.try_acquire(key)))
                }
                false => {
                    let keys = demands().map(|(limiter, key, _)| (limiter, key));
                    at_once(RateLimiter::reserve_all(keys, 1, Duration::ZERO)).map(drop)
                }
            };
            return decision.map(|()| Vec::new()).map_err(named);
        }
        // Each has a wait of its own, so they are booked in turn.
        let turns = Vec::from_iter(
            demands().map(|(limiter, key, wait)| at_once(limiter.reserve(key, 1, wait))),
        );
        let refusals = turns.iter().filter_map(|turn| turn.as_ref().err());
        if let Some(longest) =
            refusals.max_by_key(|it| it.retry_after().unwrap_or(Duration::MAX)).cloned()
        {
            turns.into_iter().flatten().for_each(|turn| drop(turn.cancel()));
            return Err(named(longest));
        }
        let each = visits.iter().zip(turns.into_iter().flatten());
        Ok(each.filter(|(_, turn)| !turn.delay().is_zero()).map(|(visit, _)| *visit).collect())
    }

    fn play_one(&mut self, time: u64, visit: Visit) {
        self.visits.push(visit);
        if !visit.is_last {
            return;
        }
        if mem::replace(&mut self.now, time) != time {
            self.clock.set(Duration::from_nanos(time));
            self.chart.move_to(time);
        }
        // A dry run is played alone, or it would look mild beside the rule that it is to replace.
        let (mut visits, rules) = (mem::take(&mut self.visits), &self.rules);
        let is_dry_run = |visit: &mut Visit| rules[usize::from(visit.rule)].rule.is_dry_run();
        let dry_runs = Vec::from_iter(visits.extract_if(.., is_dry_run));
        dry_runs.into_iter().for_each(|visit| self.play_together(&[visit]));
        if !visits.is_empty() {
            self.play_together(&visits);
        }
        visits.clear();
        self.visits = visits;
    }

    fn play_together(&mut self, visits: &[Visit]) {
        match self.decide(visits) {
            Ok(delayed) => {
                delayed.iter().for_each(|visit| self.rules[usize::from(visit.rule)].delayed += 1)
            }
            Err(visit) => {
                for other in visits.iter().filter(|other| other.rule != visit.rule) {
                    self.rules[usize::from(other.rule)].refused_by_others += 1;
                }
                let rule = &mut self.rules[usize::from(visit.rule)];
                rule.total.refused += 1;
                rule.clients[visit.client as usize].refused += 1;
                self.chart.note_refusal(visit.rule.into());
            }
        }
    }
}

impl Replayed<'_> {
    fn limiter_for(&mut self, plan: Option<Quota>) -> usize {
        let Some(plan) = plan else { return 0 };
        self.limiters.iter().position(|(quota, _)| *quota == plan).unwrap_or_else(|| {
            self.limiters.push((plan, self.limiters[0].1.under(plan)));
            self.limiters.len() - 1
        })
    }
}

impl Player for Stage<'_> {
    type Event = Visit;

    fn read(&mut self, entry: Entry<'_>) {
        let (time, mut request) = (entry.time.nanos, self.needs.request(entry));
        for position in self.finder.rules_for(&request) {
            let replayed = &mut self.rules[position];
            if !self.needs.is_answered(position) {
                replayed.unanswered += 1;
                continue;
            }
            let (key, missing) = (self.finder.key(position, &mut request), replayed.rule.missing());
            replayed.total.matched += 1;
            if key.is_none() && missing == MissingKey::Pass {
                continue;
            }
            let is_refused_for_no_key = key.is_none() && missing == MissingKey::Refuse;
            let limiter =
                replayed.limiter_for(self.finder.plan_quota(position, &mut request)) as u32;
            let visit = Visit {
                client: 0,
                limiter,
                rule: position as u16,
                is_refused_for_no_key,
                is_last: false,
            };
            self.read.push((time, key.unwrap_or(Key::SHARED), visit));
        }
        if let Some((.., visit)) = self.read.last_mut() {
            visit.is_last = true;
        }
        self.needs.recycle(request);
    }

    fn take_events(&mut self, mut take: impl FnMut(u64, Visit)) {
        for (time, key, visit) in self.read.drain(..) {
            let client = self.rules[usize::from(visit.rule)].clients.entry(key);
            take(time, Visit { client: client.index() as u32, ..visit });
            client.or_default().matched += 1;
        }
    }

    fn play(&mut self, events: &[(u64, Visit)]) {
        for events in events.chunks(64) {
            // This brings their keys into the cache together.
            for (_, visit) in events {
                let clients = &self.rules[usize::from(visit.rule)].clients;
                black_box(clients.get_index(visit.client as usize).map(|(key, _)| key.clone()));
            }
            events.iter().for_each(|(time, visit)| self.play_one(*time, *visit));
        }
    }
}
