//! Where a counter's windows open.

use super::month::Months;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Anchor {
    FirstRequest,
    /// At whole periods since the Unix epoch, and this many nanoseconds.
    Epoch(u64),
    Months(Months),
}

impl Anchor {
    #[inline]
    pub(crate) fn is_on_calendar(self) -> bool {
        !matches!(self, Self::FirstRequest)
    }

    /// The start of the window that a request at `time` would open.
    #[inline]
    pub(crate) fn start_for(self, time: u64, period: u64) -> u64 {
        match self {
            Self::FirstRequest => time,
            Self::Epoch(offset) => time.saturating_sub((time % period + period - offset) % period),
            Self::Months(months) => months.around(time).0,
        }
    }

    #[inline]
    pub(crate) fn end_of(self, opens: u64, period: u64) -> u64 {
        match self {
            Self::Months(months) => months.around(opens).1,
            _ => opens.saturating_add(period),
        }
    }

    /// The start of the window that ends at `end`, which may be off by the time that a reply took.
    pub(crate) fn start_before(self, end: u64, period: u64) -> u64 {
        match self {
            Self::Months(months) => months.around(end.saturating_sub(period / 2)).0,
            _ => end.saturating_sub(period),
        }
    }
}
