//! Format 1: the names of keys, and quotas as the scripts read them. Users' data is stored under
//! these, so they can be added to but never changed.

use percent_encoding::percent_encode;
use sha2::{Digest, Sha256};

use crate::{
    error::Error,
    key::{ESCAPED, Key},
    name::Name,
    quota::{Algorithm, Months, Quota, Rate},
};

const VERSION: u32 = 1;

/// A longer key is replaced by its digest.
const LONGEST_KEY: usize = 128;

/// What ends the name of the key for a counter's records of other algorithms, and its bar.
pub(super) const MORE_SUFFIX: &str = ":more";

/// The same for a sliding window among those.
pub(super) const LOG_SUFFIX: &str = ":more:log";

#[derive(Clone, Copy)]
pub(super) enum Family {
    Rate,
    Slots,
}

impl Family {
    /// What ends the name of a stored quota or limit.
    pub(super) fn setting_suffix(self) -> &'static str {
        match self {
            Self::Rate => ":quota",
            Self::Slots => ":limit",
        }
    }
}

/// `PREFIX:1:`
#[derive(Clone, Debug)]
pub(super) struct Namespace(String);

impl Namespace {
    pub(super) fn new(prefix: &str) -> Result<Self, Error> {
        if prefix.is_empty() || prefix.contains(['{', '}']) {
            return Err(Error::config(format!(
                "invalid Redis prefix {prefix:?}: it must not be empty, and braces would put all \
                 keys in one cluster slot"
            )));
        }
        Ok(Self(format!("{prefix}:{VERSION}:")))
    }

    /// The braces make the limiter and the key together pick the cluster slot, so that a key's
    /// parts stay together and a limiter's keys spread out.
    pub(super) fn key(&self, family: Family, limiter: &Name, key: Option<&Key>) -> String {
        let mut name = String::with_capacity(self.0.len() + limiter.as_str().len() + 56);
        name.push_str(&self.0);
        name.push_str(match family {
            Family::Rate => "rate:{",
            Family::Slots => "slots:{",
        });
        name.extend(percent_encode(limiter.as_str().as_bytes(), ESCAPED));
        if let Some(key) = key {
            name.push(':');
            let start = name.len();
            key.encode_into(&mut name);
            if name.len() - start > LONGEST_KEY {
                let digest = Sha256::digest(&name[start..]);
                name = format!("{}sha256={digest:x}", &name[..start]);
            }
        }
        name.push('}');
        name
    }

    /// What the names of all that `limiter` has for single keys start with.
    pub(super) fn start_of_keys(&self, family: Family, limiter: &Name) -> String {
        let mut start = self.key(family, limiter, None);
        start.pop();
        start + ":"
    }

    /// It opens the braces.
    pub(super) fn layout_key_prefix(&self, node_id: &str) -> String {
        format!("{}layout:{{{node_id}-", self.0)
    }

    pub(super) fn wake_channel_prefix(&self) -> String {
        format!("{}wake:", self.0)
    }
}

pub(super) fn write_quota(quota: &Quota) -> String {
    let Rate { count, period } = quota.rate;
    let start = format!("{} {count} {period}", quota.algorithm.family().name());
    match quota.algorithm {
        Algorithm::Bucket { burst, queue: Some(queue) } => format!("{start} {burst} {queue}"),
        Algorithm::Bucket { burst: setting, queue: None }
        | Algorithm::WarmUp { period: setting }
        | Algorithm::Calendar { offset: setting } => format!("{start} {setting}"),
        Algorithm::Month(Months { day, offset }) => format!("{start} {day} {offset}"),
        Algorithm::PayLater | Algorithm::Fixed | Algorithm::Sliding => start,
    }
}

pub(super) fn read_quota(text: &str) -> Option<Quota> {
    let (name, numbers) = text.split_once(' ')?;
    let numbers: Vec<u64> =
        numbers.split(' ').map(|number| number.parse().ok()).collect::<Option<_>>()?;
    let (&[count, period], settings) = numbers.split_first_chunk()?;
    let algorithm = match (name, settings) {
        ("bucket", []) => Algorithm::Bucket { burst: count, queue: None },
        ("bucket", &[burst]) => Algorithm::Bucket { burst, queue: None },
        ("bucket", &[burst, queue]) => Algorithm::Bucket { burst, queue: Some(queue) },
        ("pay-later", []) => Algorithm::PayLater,
        ("warm-up", &[period]) => Algorithm::WarmUp { period },
        ("fixed", []) => Algorithm::Fixed,
        ("calendar", []) => Algorithm::Calendar { offset: 0 },
        ("calendar", &[offset]) => Algorithm::Calendar { offset },
        ("month", &[day, offset]) => {
            return Quota::monthly(count, day, offset).ok().filter(|it| it.rate.period == period);
        }
        ("sliding", []) => Algorithm::Sliding,
        _ => return None,
    };
    Quota::new(Rate::checked(count, period).ok()?, algorithm).ok()
}
