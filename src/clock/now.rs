use std::time::Duration;

/// One moment on both scales, in Unix nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    /// Never jumps, but may drift from the calendar.
    pub(crate) steady: u64,
    /// Agrees with the calendar, but may jump.
    pub(crate) wall: u64,
}

impl Now {
    /// On a clock that has only one scale.
    pub(crate) const fn at(nanos: u64) -> Self {
        Self { steady: nanos, wall: nanos }
    }

    /// The moment at which the steady scale read `steady`, if that is past.
    pub(crate) fn back_to(self, steady: u64) -> Self {
        let ago = self.steady.saturating_sub(steady);
        Self { steady: self.steady - ago, wall: self.wall.saturating_sub(ago) }
    }
}

/// Saturates at some 584 years.
#[inline]
pub(crate) fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// Rounded up: a client that comes back a moment early is refused again.
#[inline]
pub(crate) fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
}
