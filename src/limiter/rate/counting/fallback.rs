//! What a node knows of a remote backend's counts, and decides by under `OnFailure::Local`.
//!
//! While the backend is well, a table in this process follows it. A reply that tells what remains
//! is adopted, and an admission that does not is counted. In an outage that table decides.
//!
//! A node that enforces one part in N charges N times each cost. That is one Nth of the rate, of
//! the burst and of whatever remained, under every algorithm, and what was spent stays spent.

use std::{array, sync::Arc, time::Duration};

use super::unsynced::{UnsyncedCharge, UnsyncedCharges};
use crate::{
    algorithm::{Barred, Budget, Op, Outcome, Patience, Receipt, Step, Verdict, Wants},
    backend::local::{LocalBackend, Table},
    clock::{Clock, nanos},
    key::Fingerprint,
    limiter::telemetry::Telemetry,
    quota::{Algorithm, Quota},
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

/// So many that on a busy node, a reply seldom seems overtaken because of another key.
const STRIPES: usize = 1_024;

/// The table lags by as long as replies take. A longer wait than this, for a request that the
/// backend has admitted, means that the key was reset through another node.
const LONGEST_LAG: Duration = Duration::from_secs(1);

pub(super) struct Fallback {
    table: Arc<Table>,
    telemetry: Telemetry,
    nodes: u64,
    /// Counts the adoptions among some of the keys, since replies are handled in any order.
    adoptions: [AtomicU32; STRIPES],
    /// Likewise for the admissions that it has counted.
    admissions: [AtomicU32; STRIPES],
    pub(super) unsynced: UnsyncedCharges,
}

/// When a request was sent, by how much the table had learned.
#[derive(Clone, Copy, Default)]
pub(super) struct Moment {
    adoptions: u32,
    admissions: u32,
}

impl Fallback {
    pub(super) fn new(clock: Clock, nodes: usize, telemetry: Telemetry) -> Self {
        Self {
            table: LocalBackend::builder().clock(clock).build().table,
            telemetry,
            nodes: nodes as u64,
            adoptions: array::from_fn(|_| AtomicU32::new(0)),
            admissions: array::from_fn(|_| AtomicU32::new(0)),
            unsynced: UnsyncedCharges::default(),
        }
    }

    pub(super) fn moment(&self, key: Fingerprint) -> Moment {
        let read = |counts: &[AtomicU32; STRIPES]| counts[key.shard(STRIPES)].load(Relaxed);
        Moment { adoptions: read(&self.adoptions), admissions: read(&self.admissions) }
    }

    /// Follows the backend's `outcome` for a `step` that was `sent` under `quota`.
    #[inline]
    pub(super) fn learn(
        &self,
        key: Fingerprint,
        quota: &Quota,
        asked: &Step,
        sent: Moment,
        outcome: &Outcome,
    ) {
        let now = self.moment(key);
        let is_newest = now.adoptions == sent.adoptions && !self.unsynced.is_any();
        // Only an answer that is newer than all that the table knows may lower its count.
        let may_lower = is_newest && now.admissions == sent.admissions;
        let cost = asked.charged(outcome.verdict);
        if let Some(Budget { quota, .. }) =
            outcome.budget.filter(|it| it.quota.algorithm == Algorithm::Sliding)
            && cost > 0
            && outcome.verdict.wait() > 0
        {
            // A budget does not tell how much of a log is booked for later.
            self.run(
                key,
                &quota,
                Step { patience: Patience::ENDLESS, ..Step::plain(Op::Take, cost, Wants::Verdict) },
            );
        }
        let known = match &outcome.budget {
            Some(budget) if may_lower || self.knows_less_than(key, budget) => {
                let adopt = Step::plain(Op::Adopt(budget.standing()), 1, Wants::Verdict);
                let known = self.run(key, &budget.quota, adopt).barred;
                self.adoptions[key.shard(STRIPES)].fetch_add(1, Relaxed);
                known
            }
            None if cost > 0 => self.count(key, quota, cost, sent),
            _ => Barred::NOT,
        };
        if outcome.barred.is_any() || (known.is_any() && is_newest && !asked.is_from_line) {
            let adopt = Step::plain(Op::AdoptBar(outcome.barred), 0, Wants::Verdict);
            self.move_block(key, quota, Step { lockout: asked.lockout, ..adopt });
        }
    }

    /// Counts an admission of the backend's. Gives what the table knew of a block.
    #[inline]
    fn count(&self, key: Fingerprint, quota: &Quota, cost: u64, sent: Moment) -> Barred {
        self.admissions[key.shard(STRIPES)].fetch_add(1, Relaxed);
        let Outcome { verdict, barred, .. } =
            self.run(key, quota, Step::plain(Op::Take, cost, Wants::Verdict));
        if verdict == Verdict::AT_ONCE {
            return barred;
        }
        let is_in_order = self.moment(key).adoptions == sent.adoptions;
        // The log of a sliding window is adopted on the strict side, so there it means less.
        if matches!(verdict, Verdict::NotYet(wait) if wait > LONGEST_LAG.max(barred.lasts()))
            && quota.algorithm != Algorithm::Sliding
            && is_in_order
            && !self.unsynced.is_any()
        {
            self.forget(key, quota);
        }
        if quota.algorithm == Algorithm::Sliding || is_in_order {
            self.run(key, quota, Step::plain(Op::Overdraw, cost, Wants::Verdict));
        }
        barred
    }

    /// It does nothing if the table has no room for another block.
    pub(super) fn move_block(&self, key: Fingerprint, quota: &Quota, step: Step) {
        self.adoptions[key.shard(STRIPES)].fetch_add(1, Relaxed);
        let _ = self.table.move_block(key, step, quota);
    }

    pub(super) fn known_block(&self, key: Fingerprint) -> Option<Barred> {
        let now = self.table.clock().read();
        self.table.read(key, |state| state.barred(now))?.filter(|it| it.blocked_for > 0)
    }

    pub(super) fn owe(&self, charge: UnsyncedCharge) {
        if self.unsynced.add(charge, |old| self.still_counts(old).is_some()).is_err() {
            self.telemetry.log_too_many_unsynced();
        }
    }

    pub(super) fn forget(&self, key: Fingerprint, quota: &Quota) {
        self.run(key, quota, Step::plain(Op::Reset, 0, Wants::Verdict));
    }

    /// Runs `asked` in place of the backend.
    pub(super) fn decide(&self, key: Fingerprint, quota: &Quota, asked: Step) -> Outcome {
        let scaled = |cost: u64| cost.saturating_mul(self.nodes).min(Quota::MAX_COUNT).max(cost);
        let cost = scaled(asked.cost);
        if self.nodes == 1 || !asked.op.is_request() {
            let op = match asked.op {
                Op::Refund(receipt) => {
                    Op::Refund(Receipt { kept: scaled(receipt.kept), ..receipt })
                }
                op => op,
            };
            return self.run(key, quota, Step { op, cost, ..asked });
        }
        // A share that is too small for the request lets it go when the key has all its quota.
        let first = Step { cost: cost.min(quota.capacity()).max(asked.cost), ..asked };
        let mut outcome = self.run(key, quota, first);
        if first.charged(outcome.verdict) > 0 {
            self.run(key, quota, Step::plain(Op::Overdraw, cost - first.cost, Wants::Verdict));
        }
        if outcome.budget.is_some() && !quota.is_closed() {
            outcome.budget = self.share_of_budget(key, quota);
        }
        outcome
    }

    /// How much of `charge` still counts, and for how long.
    pub(super) fn still_counts(&self, charge: &UnsyncedCharge) -> Option<(u64, u64)> {
        let budget = self.peek(charge.subject.fingerprint, &charge.quota)?;
        // What was known before the outage is older, so it has drained or expired first.
        let used = charge.quota.capacity() - budget.remaining;
        let is_overdrawn_share = self.nodes > 1 && budget.remaining == 0;
        let own = if is_overdrawn_share { used } else { used.div_ceil(self.nodes) };
        Some((charge.cost.min(own), budget.reset_after)).filter(|(cost, _)| *cost > 0)
    }

    fn share_of_budget(&self, key: Fingerprint, quota: &Quota) -> Option<Budget> {
        let one = self.nodes.min(quota.capacity());
        let outcome = self.run(key, quota, Step::plain(Op::Check, one, Wants::Budget));
        let wait = if let Verdict::NotYet(wait) = outcome.verdict { wait } else { Duration::ZERO };
        let budget = outcome.budget?;
        Some(Budget { remaining: budget.remaining / one, retry_after: nanos(wait), ..budget })
    }

    fn knows_less_than(&self, key: Fingerprint, budget: &Budget) -> bool {
        self.peek(key, &budget.quota).is_some_and(|known| {
            (known.remaining, budget.retry_after) > (budget.remaining, known.retry_after)
        })
    }

    fn peek(&self, key: Fingerprint, quota: &Quota) -> Option<Budget> {
        self.run(key, quota, Step::plain(Op::Peek, 0, Wants::Budget)).budget
    }

    fn run(&self, key: Fingerprint, quota: &Quota, step: Step) -> Outcome {
        let mut outcome = Outcome::PASSED;
        let (_, growth) = self.table.run(key, step, quota, self.table.clock().read(), &mut outcome);
        self.telemetry.table_changed(&self.table, growth);
        outcome
    }
}
