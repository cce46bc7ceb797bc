//! What a node knows of a remote backend's counts, and decides by under `OnFailure::Local`.
//!
//! While the backend is well, a table in this process follows it. Each reply tells what remains,
//! and the table adopts that. In an outage the table decides.
//!
//! A node that enforces one part in N charges N times each cost. That is one Nth of the rate, of
//! the burst and of whatever remained, under every algorithm, and what was spent stays spent.

use std::{array, sync::Arc, time::Duration};

use super::backlog::Tally;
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

/// The backend may soon be back with more than a share, so a refusal by one asks for no longer a wait.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(300);

pub(super) struct Fallback {
    table: Arc<Table>,
    telemetry: Telemetry,
    nodes: u64,
    /// Counts the adoptions among some of the keys, since replies are handled in any order.
    adoptions: [AtomicU32; STRIPES],
}

/// When a request was sent, by how much the table had learned.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Moment(u32);

impl Fallback {
    pub(super) fn new(clock: Clock, nodes: usize, telemetry: Telemetry) -> Self {
        Self {
            table: LocalBackend::builder().clock(clock).build().table,
            telemetry,
            nodes: nodes as u64,
            adoptions: array::from_fn(|_| AtomicU32::new(0)),
        }
    }

    pub(super) fn moment(&self, key: Fingerprint) -> Moment {
        Moment(self.adoptions[key.shard(STRIPES)].load(Relaxed))
    }

    /// Follows the backend's `outcome` for a step that was `asked` under `quota`. Only an answer that
    /// `is_newest` of all that the table knows may lower its count.
    #[inline]
    pub(super) fn learn(
        &self,
        key: Fingerprint,
        quota: &Quota,
        asked: &Step,
        is_newest: bool,
        outcome: &Outcome,
    ) {
        let (cost, mut known) = (asked.charged(outcome.verdict), Barred::NOT);
        let (quota_there, wait) =
            (outcome.budget.as_ref().map_or(quota, |it| &it.quota), outcome.verdict.wait());
        // A budget tells neither how warm a key is, nor how much of a log is booked for later.
        let untold = match quota_there.algorithm {
            // This log lacks the times of other nodes' turns, so it would find too early a one.
            Algorithm::Sliding if wait > 0 => Some(Op::AdoptTurn { wait }),
            Algorithm::WarmUp { .. } => Some(Op::Take),
            _ => outcome.budget.is_none().then_some(Op::Take),
        };
        if let Some(op) = untold.filter(|_| cost > 0) {
            let step =
                Step { patience: Patience::ENDLESS, ..Step::plain(op, cost, Wants::Verdict) };
            known = self.run(key, quota_there, step).barred;
        }
        if let Some(budget) = &outcome.budget
            && (is_newest || self.knows_less_than(key, budget))
        {
            let adopt = Step::plain(Op::Adopt(budget.standing()), 1, Wants::Verdict);
            known = self.run(key, &budget.quota, adopt).barred;
            self.adoptions[key.shard(STRIPES)].fetch_add(1, Relaxed);
        }
        if outcome.barred.is_any() || (known.is_any() && is_newest && !asked.is_from_line) {
            let adopt = Step::plain(Op::AdoptBar(outcome.barred), asked.cost, Wants::Verdict);
            self.move_block(key, quota, Step { lockout: asked.lockout, ..adopt });
        }
    }

    /// Makes a refund or an increase here that the backend has not answered.
    pub(super) fn follow(&self, key: Fingerprint, quota: &Quota, step: Step) {
        let before = self.peek(key, quota);
        self.run(key, quota, step);
        // The receipt is by the backend's clock, so a window may not find the charge.
        if let (Op::Refund(receipt), Some(before)) = (step.op, before)
            && !receipt.family.is_meter()
            && receipt.family == quota.algorithm.family()
            && self.peek(key, quota).is_some_and(|after| after.remaining == before.remaining)
        {
            let back = receipt.still_counts(step.cost, quota, self.table.clock().read());
            let adopt = Op::Adopt(before.refunded(back).standing());
            self.run(key, quota, Step::plain(adopt, back.min(1), Wants::Verdict));
        }
    }

    /// It does nothing if the table has no room for another block.
    pub(super) fn move_block(&self, key: Fingerprint, quota: &Quota, step: Step) {
        self.adoptions[key.shard(STRIPES)].fetch_add(1, Relaxed);
        let _ = self.table.move_block(key, None, step, quota);
    }

    pub(super) fn known_block(&self, key: Fingerprint) -> Option<Barred> {
        let now = self.table.clock().read();
        self.table.read(key, |state| state.barred(now))?.filter(|it| it.blocked_for > 0)
    }

    pub(super) fn forget(&self, key: Fingerprint, quota: &Quota) {
        self.run(key, quota, Step::plain(Op::Reset, 0, Wants::Verdict));
    }

    /// Runs `asked` in place of the backend.
    pub(super) fn decide(&self, key: Fingerprint, quota: &Quota, asked: Step) -> Outcome {
        let cost = self.scaled(asked.cost);
        if self.nodes == 1 || !asked.op.is_request() {
            let op = match asked.op {
                Op::Refund(receipt) => {
                    Op::Refund(Receipt { kept: self.scaled(receipt.kept), ..receipt })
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
        if let Verdict::NotYet(wait) = &mut outcome.verdict {
            *wait = LONGEST_RETRY_AFTER.max(outcome.barred.lasts()).min(*wait);
        }
        outcome
    }

    /// How much of what was admitted still counts, and for how long.
    pub(super) fn still_counts(&self, key: Fingerprint, tally: &Tally) -> Option<(u64, u64)> {
        let budget = self.peek(key, &tally.quota)?;
        // What was known before the outage is older, so it has drained or expired first.
        let used = tally.quota.capacity() - budget.remaining;
        let is_overdrawn_share = self.nodes > 1 && budget.remaining == 0;
        let own = if is_overdrawn_share { used } else { used.div_ceil(self.nodes) };
        Some((tally.admitted.min(own), budget.reset_after)).filter(|(cost, _)| *cost > 0)
    }

    /// How much of a refund of `cost`, for a charge that it has made, has not grown back or expired.
    pub(super) fn still_counts_of(&self, receipt: &Receipt, quota: &Quota, cost: u64) -> u64 {
        let receipt = Receipt { kept: self.scaled(receipt.kept), ..*receipt };
        receipt.still_counts(self.scaled(cost), quota, self.table.clock().read()) / self.nodes
    }

    fn scaled(&self, cost: u64) -> u64 {
        cost.saturating_mul(self.nodes).min(Quota::MAX_COUNT).max(cost)
    }

    fn share_of_budget(&self, key: Fingerprint, quota: &Quota) -> Option<Budget> {
        let one = self.nodes.min(quota.capacity());
        let outcome = self.run(key, quota, Step::plain(Op::Check, one, Wants::Budget));
        let wait = if let Verdict::NotYet(wait) = outcome.verdict { wait } else { Duration::ZERO };
        let budget = outcome.budget?;
        Some(Budget {
            remaining: budget.remaining / one,
            retry_after: nanos(wait.min(LONGEST_RETRY_AFTER)),
            ..budget
        })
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
