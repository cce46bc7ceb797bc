//! What is remembered about one key.

use std::{num::NonZeroU64, time::Duration};

use super::{
    meter::Meter,
    sliding::{Grant, Log},
    warm_up::Warming,
    window::Window,
};
use crate::quota::Pace;

/// What is remembered about one key. A backend keeps it from one request to the next, and may
/// forget it from [`idle_at`](Self::idle_at) on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State(Repr);

/// Three words, so that a table entry takes half a cache line.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Repr {
    /// A bucket whose numbers are small enough, as nearly all are.
    SmallBucket {
        at: u64,
        owed: u64,
        pace: NonZeroU64,
    },
    Other(Option<Box<Record>>),
}

const _: () = assert!(size_of::<State>() <= 24);

impl Default for Repr {
    fn default() -> Self {
        Self::Other(None)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Record {
    Bucket(Meter),
    PayLater(Meter),
    WarmUp(Warming),
    Window(Window),
    Log(Log),
}

impl State {
    /// The state of a key that has been idle for ever.
    pub const fn new() -> Self {
        Self(Repr::Other(None))
    }

    /// The time since the Unix epoch from which this state decides as a new one does.
    pub fn idle_at(&self) -> Duration {
        Duration::from_nanos(self.idle_at_nanos())
    }

    pub(crate) fn idle_at_nanos(&self) -> u64 {
        match self.record() {
            None | Some(Record::Bucket(_)) => self.bucket().map_or(0, |meter| meter.idle_at()),
            Some(Record::PayLater(meter)) => meter.idle_at(),
            Some(Record::WarmUp(warming)) => warming.idle_at(),
            Some(Record::Window(window)) if window.used == 0 => 0,
            Some(Record::Window(window)) => window.closes(),
            Some(Record::Log(log)) => log.idle_at(),
        }
    }

    #[inline]
    pub(crate) fn is_new(&self) -> bool {
        matches!(self.0, Repr::Other(None))
    }

    pub(crate) fn follows_calendar(&self) -> bool {
        matches!(self.record(), Some(Record::Window(Window { offset: Some(_), .. })))
    }

    /// The memory that a sliding window's log takes.
    #[inline]
    pub(crate) fn log_bytes(&self) -> usize {
        match self.record() {
            Some(Record::Log(log)) => log.grants.capacity() * size_of::<Grant>(),
            _ => 0,
        }
    }

    /// The time and the debt of a small bucket that was written at `pace`.
    #[inline(always)]
    pub(super) fn small_bucket_mut(&mut self, pace: &Pace) -> Option<(&mut u64, &mut u64)> {
        match &mut self.0 {
            Repr::SmallBucket { at, owed, pace: packed } if pace.packed == Some(*packed) => {
                Some((at, owed))
            }
            _ => None,
        }
    }

    #[inline]
    pub(super) fn bucket(&self) -> Option<Meter> {
        match (&self.0, self.record()) {
            (&Repr::SmallBucket { at, owed, pace }, _) => {
                Some(Meter { at, owed: owed.into(), pace: Pace::unpack(pace) })
            }
            (_, Some(Record::Bucket(meter))) => Some(*meter),
            _ => None,
        }
    }

    #[inline(always)]
    pub(super) fn save_bucket(&mut self, meter: Meter) {
        match (u64::try_from(meter.owed), meter.pace.packed) {
            (Ok(owed), Some(pace)) => self.0 = Repr::SmallBucket { at: meter.at, owed, pace },
            _ => self.save(Record::Bucket(meter)),
        }
    }

    #[inline]
    pub(super) fn record(&self) -> Option<&Record> {
        match &self.0 {
            Repr::Other(record) => record.as_deref(),
            Repr::SmallBucket { .. } => None,
        }
    }

    pub(super) fn save(&mut self, record: Record) {
        match &mut self.0 {
            Repr::Other(Some(old)) => **old = record,
            repr => *repr = Repr::Other(Some(Box::new(record))),
        }
    }

    /// The log, which replaces the state of any other algorithm.
    pub(super) fn log_mut(&mut self) -> &mut Log {
        if !matches!(self.record(), Some(Record::Log(_))) {
            self.save(Record::Log(Log::default()));
        }
        if let Repr::Other(Some(record)) = &mut self.0
            && let Record::Log(log) = &mut **record
        {
            return log;
        }
        unreachable!("a log was saved just above")
    }
}
