//! Blocks and lockouts, which keep a key out whatever its count.

use std::time::Duration;

use crate::quota::MAX_NANOS;

/// How long a key is locked out the first time, and at most. In nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lockout {
    pub(crate) first: u64,
    pub(crate) longest: u64,
}

impl Lockout {
    pub(crate) const NONE: Self = Self { first: 0, longest: 0 };

    #[inline]
    pub(crate) fn is_none(self) -> bool {
        self.first == 0
    }
}

/// For how many more nanoseconds a key is kept out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Barred {
    pub(crate) blocked_for: u64,
    pub(crate) locked_for: u64,
}

impl Barred {
    pub(crate) const NOT: Self = Self { blocked_for: 0, locked_for: 0 };

    #[inline]
    pub(crate) fn is_any(self) -> bool {
        self != Self::NOT
    }

    /// The same, with its times counted from `nanos` later.
    #[cfg(feature = "redis")]
    pub(crate) fn later_by(self, nanos: u64) -> Self {
        let left = |lasts: u64| lasts.saturating_sub(nanos);
        Self { blocked_for: left(self.blocked_for), locked_for: left(self.locked_for) }
    }

    pub(crate) fn lasts(self) -> Duration {
        Duration::from_nanos(self.blocked_for.max(self.locked_for))
    }
}

/// What a key remembers of both. Times are on the steady scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Bar {
    pub(super) blocked_until: u64,
    pub(super) locked_until: u64,
    /// Of the latest lockout. The next is twice as long, if it starts before `forgets_at`.
    pub(super) length: u64,
    pub(super) forgets_at: u64,
    /// What the request that started it lacked, and `forgets_at` from before. Zero if it cannot be undone.
    pub(super) shortfall: u64,
    pub(super) forgot_at: u64,
}

impl Bar {
    pub(super) fn idle_at(&self) -> u64 {
        self.blocked_until.max(self.forgets_at)
    }

    pub(super) fn at(&self, now: u64) -> Barred {
        let left = |until: u64| until.saturating_sub(now).min(MAX_NANOS);
        Barred { blocked_for: left(self.blocked_until), locked_for: left(self.locked_until) }
    }

    pub(super) fn block(&mut self, lasts: u64, now: u64) {
        self.blocked_until = self.blocked_until.max(now.saturating_add(lasts));
    }

    pub(super) fn strike(&mut self, lockout: Lockout, shortfall: u64, now: u64) {
        let doubled = if now < self.forgets_at { self.length.saturating_mul(2) } else { 0 };
        (self.shortfall, self.forgot_at) = (shortfall, self.forgets_at);
        self.lock_out(doubled.clamp(lockout.first, lockout.longest), lockout, now);
    }

    /// A charge has come back whole. Given how long ago the lockout began, `relief` says by how much less
    /// the request that started it would have fallen short without that charge.
    pub(super) fn relieve(&mut self, now: u64, relief: impl FnOnce(u64) -> u64) {
        if self.shortfall == 0 || now >= self.locked_until {
            return;
        }
        self.shortfall = self
            .shortfall
            .saturating_sub(relief(self.length.saturating_sub(self.locked_until - now)));
        if self.shortfall == 0 {
            (self.locked_until, self.length, self.forgets_at) =
                (0, self.length.div_ceil(2), self.forgot_at);
        }
    }

    pub(super) fn lock_out(&mut self, length: u64, lockout: Lockout, now: u64) {
        (self.length, self.locked_until) = (length, now.saturating_add(length));
        self.forgets_at = self.locked_until.saturating_add(lockout.longest);
    }
}
