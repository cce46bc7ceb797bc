//! A quota as text that parses back.

use std::fmt;

use super::{Algorithm, Months, Quota, Rate, units::Span};

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Span(self.period).in_unit() {
            (1, unit) => write!(f, "{}/{unit}", self.count),
            (number, unit) => write!(f, "{}/{number}{unit}", self.count),
        }
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.algorithm {
            Algorithm::Month(_) => write!(f, "{}/month", self.rate.count)?,
            _ => write!(f, "{}", self.rate)?,
        }
        match self.algorithm {
            Algorithm::Bucket { burst, queue: None } if burst == self.rate.count => Ok(()),
            Algorithm::Bucket { burst, queue: None } => write!(f, " burst={burst}"),
            Algorithm::Bucket { burst: 1, queue: Some(queue) } => write!(f, " queue={queue}"),
            Algorithm::Bucket { burst, queue: Some(queue) } => {
                write!(f, " burst={burst} queue={queue}")
            }
            Algorithm::PayLater => f.write_str(" pay-later"),
            Algorithm::WarmUp { period } => write!(f, " warm-up={}", Span(period)),
            Algorithm::Fixed => f.write_str(" fixed"),
            Algorithm::Calendar { offset: 0 } => f.write_str(" calendar"),
            Algorithm::Calendar { offset } => write!(f, " calendar offset={}", Span(offset)),
            Algorithm::Month(Months { day, offset }) => {
                if day != 1 {
                    write!(f, " day={day}")?;
                }
                if offset == 0 { Ok(()) } else { write!(f, " offset={}", Span(offset)) }
            }
            Algorithm::Sliding => f.write_str(" sliding"),
        }
    }
}

impl fmt::Debug for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Rate({self})")
    }
}

impl fmt::Debug for Quota {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Quota({self})")
    }
}
