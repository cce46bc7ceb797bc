//! One algorithm's count for one key, and its form in three words.

use super::{log::Log, meter::Meter, warm_up::Warming, window::Window};
use crate::{
    clock::Now,
    quota::{Family, Shape},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Record {
    Bucket(Meter),
    PayLater(Meter),
    WarmUp(Warming),
    Window(Window),
    Log(Log),
}

/// A meter, or a window that is open, whose numbers are small enough, as nearly all are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Packed {
    pub(super) shape: Shape,
    /// When the meter was written, or the window opened.
    pub(super) time: u64,
    /// What is owed, or used.
    pub(super) amount: u64,
}

impl Record {
    #[inline]
    pub(super) fn family(&self) -> Family {
        match self {
            Self::Bucket(_) => Family::Bucket,
            Self::PayLater(_) => Family::PayLater,
            Self::WarmUp(_) => Family::WarmUp,
            Self::Window(Window { offset: None, .. }) => Family::Fixed,
            Self::Window(_) => Family::Calendar,
            Self::Log(_) => Family::Sliding,
        }
    }

    /// From when on it decides as a new key's does.
    pub(super) fn idle_at(&self) -> u64 {
        match self {
            Self::Bucket(meter) | Self::PayLater(meter) => meter.idle_at(),
            Self::WarmUp(warming) => warming.idle_at(),
            Self::Window(window) => window.idle_at(),
            Self::Log(log) => log.idle_at(),
        }
    }

    /// How long it still matters, or if that is negative, how long it has been idle.
    pub(super) fn matters_for(&self, now: Now) -> i64 {
        let now = if self.family() == Family::Calendar { now.wall } else { now.steady };
        let idle_at = self.idle_at();
        idle_at.checked_signed_diff(now).unwrap_or(if idle_at > now { i64::MAX } else { i64::MIN })
    }

    pub(super) fn pack(&self) -> Option<Packed> {
        match self {
            Self::Bucket(meter) | Self::PayLater(meter) => {
                Packed::meter(Shape::of_meter(self.family(), meter.pace), meter)
            }
            Self::Window(window) => {
                Packed::window(Shape::of_window(window.period, window.offset), window)
            }
            Self::WarmUp(_) | Self::Log(_) => None,
        }
    }
}

impl Packed {
    #[inline(always)]
    pub(super) fn meter(shape: Option<Shape>, meter: &Meter) -> Option<Self> {
        Some(Self { shape: shape?, time: meter.at, amount: meter.owed.try_into().ok()? })
    }

    #[inline(always)]
    pub(super) fn window(shape: Option<Shape>, window: &Window) -> Option<Self> {
        window.is_open().then_some(Self { shape: shape?, time: window.opens, amount: window.used })
    }

    pub(super) fn unpack(self) -> Record {
        let Self { shape, time, amount } = self;
        let meter = || Meter { at: time, owed: amount.into(), pace: shape.pace() };
        match shape.family() {
            Family::Bucket => Record::Bucket(meter()),
            Family::PayLater => Record::PayLater(meter()),
            _ => {
                let (period, offset) = shape.period_and_offset();
                Record::Window(Window::open_since(time, amount, period, offset))
            }
        }
    }
}
