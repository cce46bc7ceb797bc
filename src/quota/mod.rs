//! What is allowed: a rate, and the algorithm that enforces it.

mod anchor;
mod count;
mod display;
mod month;
mod nginx;
mod pace;
mod parse;
mod rate;
#[cfg(feature = "serde")]
mod serde;
mod setting;
mod shape;
mod units;
mod words;

use std::time::Duration;

pub(crate) use anchor::Anchor;
pub(crate) use month::Months;
pub(crate) use pace::Pace;
pub use rate::Rate;
pub(crate) use shape::{Family, Shape};
pub(crate) use units::{MILLISECOND, SECOND};
#[cfg(feature = "config")]
pub(crate) use units::{Span, span};

use crate::{
    clock::nanos,
    error::{Error, ErrorKind, or_panic},
};

/// The longest period and the longest wait. In nanoseconds it is below 2⁵³, so Lua's doubles hold
/// it exactly.
pub(crate) const MAX_NANOS: u64 = 100 * units::DAY;

/// A [`Rate`] and the algorithm that enforces it.
///
/// Make one with a method of [`Rate`], or parse it. `Display` gives text that parses back.
///
/// | text | algorithm |
/// |---|---|
/// | `10/s`, `10/s burst=20` | [token bucket](Rate::burst) |
/// | `10/min queue=5` | [leaky bucket](Rate::queue) |
/// | `5/s burst=9 queue=4` | [both](Rate::burst_then_queue) |
/// | `2/s pay-later` | [pay later](Rate::pay_later) |
/// | `100/s warm-up=4s` | [warm-up](Rate::warm_up) |
/// | `100/min fixed` | [fixed window](Rate::fixed_window) |
/// | `1000/day calendar`, `1000/day calendar offset=16h` | [calendar window](Rate::calendar_window) |
/// | `500/week calendar` | a calendar window that opens on Monday |
/// | `1000/month`, `1000/month day=17 offset=16h` | [calendar month](Self::per_month) |
/// | `100/min sliding` | [sliding window](Rate::sliding_window) |
/// | `nginx 10r/m burst=5 nodelay` | what it means to nginx's `limit_req` |
///
/// A period is `ms`, `s`, `min`, `h`, `day` or `week`, with an optional number: `5/250ms`, `1/1h30m`.
/// `100 calls per hour`, `5 a minute`, `500 rps` and `40k TPM` are understood too. A count may be
/// written `1,000`, `1_000`, `10k` or `2M`. A fraction stretches the period: `0.5/s` is `1/2s`.
///
/// ```
/// use tower_weir::{Quota, Rate};
///
/// let quota: Quota = "100 per minute burst=20".parse()?;
/// assert_eq!(quota, Rate::per_minute(100).burst(20));
/// assert_eq!(quota.to_string(), "100/min burst=20");
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Quota {
    pub(crate) rate: Rate,
    pub(crate) algorithm: Algorithm,
    pub(crate) pace: Pace,
    /// Where a key's count under this quota fits in a row of the local table.
    pub(crate) shape: Option<Shape>,
}

/// Times are in nanoseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Algorithm {
    Bucket { burst: u64, queue: Option<u64> },
    PayLater,
    WarmUp { period: u64 },
    Fixed,
    Calendar { offset: u64 },
    Month(Months),
    Sliding,
}

impl Algorithm {
    #[inline]
    pub(crate) fn family(self) -> Family {
        match self {
            Self::Bucket { .. } => Family::Bucket,
            Self::PayLater => Family::PayLater,
            Self::WarmUp { .. } => Family::WarmUp,
            Self::Fixed => Family::Fixed,
            Self::Calendar { .. } => Family::Calendar,
            Self::Month(_) => Family::Month,
            Self::Sliding => Family::Sliding,
        }
    }

    /// Of a counter.
    #[inline]
    pub(crate) fn anchor(self) -> Anchor {
        match self {
            Self::Calendar { offset } => Anchor::Epoch(offset),
            Self::Month(months) => Anchor::Months(months),
            _ => Anchor::FirstRequest,
        }
    }
}

impl Quota {
    /// The largest count, burst, queue or cost. Redis's Lua and HTTP's structured fields both hold
    /// it exactly.
    pub const MAX_COUNT: u64 = 999_999_999_999_999;

    /// The longest period, 100 days. No turn is booked that far ahead, and a longer wait is
    /// reported as this.
    pub const MAX_PERIOD: Duration = Duration::from_nanos(MAX_NANOS);

    /// `count` in each calendar month, which starts at midnight UTC on the first. Its
    /// [`rate`](Self::rate) has a period of 30 days.
    ///
    /// # Panics
    ///
    /// If the count is above [`MAX_COUNT`](Self::MAX_COUNT).
    #[track_caller]
    pub fn per_month(count: u64) -> Self {
        or_panic(Self::per_month_from(count, 1, Duration::ZERO))
    }

    /// `count` in each billing month, which starts `offset` after midnight UTC on `day`. A month that
    /// is too short for that day starts on its last. So day 31 and 16 hours is the first in UTC+8.
    ///
    /// # Errors
    ///
    /// If the count is above [`MAX_COUNT`](Self::MAX_COUNT), the day is not 1 to 31, or the offset is
    /// 28 days or more.
    pub fn per_month_from(count: u64, day: u32, offset: Duration) -> Result<Self, Error> {
        Self::monthly(count, day.into(), nanos(offset)).map_err(invalid)
    }

    pub(crate) fn monthly(count: u64, day: u64, offset: u64) -> Result<Self, String> {
        let rate = Rate::checked(count, month::NOMINAL_MONTH)?;
        Self::new(rate, Algorithm::Month(Months::new(day, offset)?))
    }

    /// Fails with the reason alone, for the caller to put in context.
    pub(crate) fn new(rate: Rate, algorithm: Algorithm) -> Result<Self, String> {
        match algorithm {
            Algorithm::Bucket { burst: 0, .. } if rate.count > 0 => {
                return Err(
                    "\"burst=0\" would admit nothing; use a burst of 1 or more, or a count \
                            of 0 to refuse everything"
                        .into(),
                );
            }
            Algorithm::Bucket { burst, queue } => {
                check_count("burst", burst)?;
                check_count("queue", queue.unwrap_or(0))?;
            }
            Algorithm::PayLater => {
                let a_second =
                    u128::from(rate.count) * u128::from(SECOND) / u128::from(rate.period);
                check_count("count a second", a_second.try_into().unwrap_or(u64::MAX))?;
            }
            Algorithm::WarmUp { period } => check_period("warm-up", period)?,
            Algorithm::Calendar { offset } if offset >= rate.period => {
                return Err(format!(
                    "the offset \"{}\" must be shorter than the period, {}",
                    units::Span(offset),
                    units::Span(rate.period)
                ));
            }
            Algorithm::Calendar { .. }
            | Algorithm::Month(_)
            | Algorithm::Fixed
            | Algorithm::Sliding => {}
        }
        let pace = Pace::new(rate.count, rate.period);
        let shape = match algorithm.family() {
            _ if rate.count == 0 => None,
            family @ (Family::Bucket | Family::PayLater) => Shape::of_meter(family, pace),
            Family::Fixed | Family::Calendar | Family::Month => {
                Shape::of_window(rate.period, algorithm.anchor())
            }
            Family::WarmUp | Family::Sliding => None,
        };
        Ok(Self { rate, algorithm, pace, shape })
    }

    /// The count and the period.
    pub fn rate(&self) -> Rate {
        self.rate
    }

    /// How many requests of cost 1 a new key may make at once without waiting.
    pub fn capacity(&self) -> u64 {
        match self.algorithm {
            _ if self.is_closed() => 0,
            Algorithm::Bucket { burst, .. } => burst,
            Algorithm::PayLater => self.pace.whole_tokens(self.pace.drained_in(SECOND)) + 1,
            Algorithm::WarmUp { .. } => 1,
            Algorithm::Fixed
            | Algorithm::Calendar { .. }
            | Algorithm::Month(_)
            | Algorithm::Sliding => self.rate.count,
        }
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.rate.count == 0
    }

    /// Whether requests wait even when the caller did not ask to.
    #[inline]
    pub(crate) fn has_queue(&self) -> bool {
        matches!(self.algorithm, Algorithm::Bucket { queue: Some(1..), .. })
    }

    /// How many tokens may wait in its own queue.
    pub(crate) fn queue(&self) -> u64 {
        if let Algorithm::Bucket { queue: Some(queue), .. } = self.algorithm { queue } else { 0 }
    }

    /// Whether a request may add tokens of an earlier turn to its own. They are used later than they
    /// count, so that keeps the bound only where the burst has room for both.
    pub(crate) fn lets_turns_add_up(&self, cost: u64) -> bool {
        matches!(self.algorithm, Algorithm::Bucket { burst, queue: None } if cost <= burst / 2)
    }

    /// Whether its count ends all at once, at a set time.
    pub(crate) fn has_windows(&self) -> bool {
        matches!(self.algorithm.family(), Family::Fixed | Family::Calendar | Family::Month)
    }

    pub(crate) fn spaces_requests_out(&self) -> bool {
        matches!(
            self.algorithm,
            Algorithm::Bucket { queue: Some(1..), .. }
                | Algorithm::PayLater
                | Algorithm::WarmUp { .. }
        )
    }

    /// How much of what is `remaining` one node may fetch ahead. A stock would undo any spacing. A bucket
    /// refills, so it can spare more.
    pub(crate) fn spare_of(&self, remaining: u64) -> u64 {
        match self.algorithm {
            _ if self.spaces_requests_out() => 0,
            Algorithm::Bucket { .. } => remaining / 2,
            _ => remaining / 8,
        }
    }

    /// Whether requests under this quota and under `other` add to one count, unconverted.
    pub(crate) fn counts_like(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.algorithm, other.algorithm);
        ours.family() == theirs.family()
            && match ours.family() {
                Family::Bucket | Family::PayLater | Family::WarmUp => self.pace == other.pace,
                _ => (self.rate, ours.anchor()) == (other.rate, theirs.anchor()),
            }
    }
}

/// A token bucket that holds one period's count.
impl From<Rate> for Quota {
    fn from(rate: Rate) -> Self {
        rate.burst(rate.count)
    }
}

fn check_count(what: &str, count: u64) -> Result<(), String> {
    if count > Quota::MAX_COUNT {
        return Err(format!("the {what} \"{count}\" is too large; use 0 to {}", Quota::MAX_COUNT));
    }
    Ok(())
}

fn check_period(what: &str, nanos: u64) -> Result<(), String> {
    if !(1..=MAX_NANOS).contains(&nanos) {
        let span = units::Span(nanos);
        return Err(format!("the {what} \"{span}\" is out of range; use 1ns to 100 days"));
    }
    Ok(())
}

pub(crate) fn invalid(reason: String) -> Error {
    Error::new(ErrorKind::InvalidQuota, format!("invalid quota: {reason}"))
}
