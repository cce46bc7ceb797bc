//! Headers that tell a client what is left of its quotas.

use std::{cmp::Reverse, iter};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, header::RETRY_AFTER};

use crate::{
    algorithm::Budget,
    layer::responder::number,
    name::escaped,
    quota::{Quota, SECOND},
};

const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// A dialect of quota headers, for
/// [`RateLimitLayer::quota_headers`](crate::RateLimitLayer::quota_headers).
///
/// Times are whole seconds from now, rounded up: until the whole quota is back, or, once nothing
/// remains, until one more request passes. They are never longer than a `Retry-After` in the same
/// response. A refusal lists the limiter that refused. Stacked layers add to each other's headers,
/// and a name that is already there gets a number: `"api-2"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum QuotaHeaders {
    /// Draft 12 of draft-ietf-httpapi-ratelimit-headers: `RateLimit-Policy: "api";q=100;w=60` and
    /// `RateLimit: "api";a=42;w=17`.
    Draft12,
    /// Drafts 8 to 11, which deployed clients read: the same policy, and
    /// `RateLimit: "api";r=42;t=17`.
    Draft8,
    /// `X-RateLimit-Limit`, `X-RateLimit-Remaining` and `X-RateLimit-Reset`, for the limiter that
    /// has the least left. The limit is the quota's [capacity](Quota::capacity).
    XRateLimit,
}

/// What the headers say of a quota, whatever is left of it.
#[derive(Clone)]
pub(super) struct Policy {
    quoted_name: String,
    quota: Quota,
    /// Of `RateLimit-Policy`. It starts with the quoted name.
    item: HeaderValue,
    capacity: HeaderValue,
}

impl Policy {
    pub(super) fn new(name: &str, quota: Quota) -> Self {
        Self::named(format!("\"{}\"", escaped(name)), quota)
    }

    fn named(quoted_name: String, quota: Quota) -> Self {
        // A window is whole seconds, so any other period is scaled up to the next.
        let (count, period) = (u128::from(quota.rate.count), quota.rate.period);
        let window = period.div_ceil(SECOND);
        let count =
            (count * u128::from(window * SECOND) / u128::from(period)).min(Quota::MAX_COUNT.into());
        let item = value(format!("{quoted_name};q={count};w={window}").into());
        Self { quoted_name, quota, item, capacity: number(quota.capacity()) }
    }
}

/// What one layer has to say in the headers of one response: an item for each limiter. It is one
/// pointer, so that a response without it carries next to nothing.
pub(super) struct Stamp(Box<Item>);

struct Item {
    dialect: QuotaHeaders,
    /// The policy's item or its capacity, as the dialect needs.
    limit: HeaderValue,
    name_len: usize,
    remaining: u64,
    seconds: u64,
    next: Option<Stamp>,
}

impl Stamp {
    /// Goes in front of `next`.
    #[inline(always)]
    pub(super) fn new(
        dialect: QuotaHeaders,
        usual: &Policy,
        budget: &Budget,
        next: Option<Self>,
    ) -> Self {
        let unusual = (budget.quota != usual.quota)
            .then(|| Policy::named(usual.quoted_name.clone(), budget.quota));
        let policy = unusual.as_ref().unwrap_or(usual);
        let wait = if budget.remaining == 0 { budget.retry_after } else { budget.reset_after };
        Self(Box::new(Item {
            dialect,
            limit: if dialect == QuotaHeaders::XRateLimit {
                &policy.capacity
            } else {
                &policy.item
            }
            .clone(),
            name_len: policy.quoted_name.len(),
            remaining: budget.remaining.min(Quota::MAX_COUNT),
            seconds: wait.div_ceil(SECOND),
            next,
        }))
    }

    pub(super) fn apply(self, headers: &mut HeaderMap) {
        let mut longest = u64::MAX;
        if let Some(retry_after) = read_number(headers, &RETRY_AFTER) {
            // Coming back is no use while any limit is spent, whichever one refused.
            let items = iter::successors(Some(&self), |stamp| stamp.0.next.as_ref());
            let spent = items.filter(|stamp| stamp.0.remaining == 0);
            longest = spent.map(|stamp| stamp.0.seconds).fold(retry_after, u64::max);
            if longest > retry_after {
                headers.insert(RETRY_AFTER, number(longest));
            }
        }
        let mut next = Some(self);
        while let Some(Self(mut item)) = next {
            (next, item.seconds) = (item.next.take(), item.seconds.min(longest));
            match item.dialect {
                QuotaHeaders::Draft12 => item.write_draft(headers, b";a=", b";w="),
                QuotaHeaders::Draft8 => item.write_draft(headers, b";r=", b";t="),
                QuotaHeaders::XRateLimit => item.write_trio(headers),
            }
        }
    }
}

impl Item {
    /// Leaves the headers to an earlier limiter that has less left.
    #[inline(always)]
    fn write_trio(self, headers: &mut HeaderMap) {
        let is_tighter = read_number(headers, &REMAINING).is_none_or(|remaining| {
            let seconds = read_number(headers, &RESET).unwrap_or(0);
            (self.remaining, Reverse(self.seconds)) < (remaining, Reverse(seconds))
        });
        if is_tighter {
            headers.insert(LIMIT, self.limit);
            headers.insert(REMAINING, number(self.remaining));
            headers.insert(RESET, number(self.seconds));
        }
    }

    /// Each field is kept on one line, since many clients read only the first.
    #[inline(always)]
    fn write_draft(self, headers: &mut HeaderMap, remaining: &[u8; 3], seconds: &[u8; 3]) {
        let (name, parameters) = self.limit.as_bytes().split_at(self.name_len);
        let (mut left, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (left, time) =
            (left.format(self.remaining).as_bytes(), time.format(self.seconds).as_bytes());
        let state = |start: &[u8]| {
            let mut line = Vec::with_capacity(start.len() + left.len() + time.len() + 6);
            line.extend_from_slice(start);
            line.extend_from_slice(remaining);
            line.extend_from_slice(left);
            line.extend_from_slice(seconds);
            line.extend_from_slice(time);
            value(line)
        };
        if !headers.is_empty() && (headers.contains_key(POLICY) || headers.contains_key(RATE_LIMIT))
        {
            let (policies, states) = (joined(headers, &POLICY), joined(headers, &RATE_LIMIT));
            let name = unique(name, &[&policies[..], &states].concat());
            headers.insert(POLICY, value([&policies, &name, parameters].concat()));
            headers.insert(RATE_LIMIT, state(&[states, name].concat()));
        } else {
            let state = state(name);
            headers.insert(POLICY, self.limit);
            headers.insert(RATE_LIMIT, state);
        }
    }
}

#[inline(always)]
fn value(bytes: Vec<u8>) -> HeaderValue {
    HeaderValue::from_maybe_shared(Bytes::from(bytes))
        .expect("a checked name, numbers and other header values")
}

#[inline]
fn read_number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// The lines of a field, each followed by a comma.
fn joined(headers: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    let lines = headers.get_all(name).iter().map(|line| line.as_bytes().trim_ascii());
    lines
        .filter(|line| !line.is_empty())
        .flat_map(|line| [line, b", "])
        .flatten()
        .copied()
        .collect()
}

fn unique(quoted_name: &[u8], earlier: &[u8]) -> Vec<u8> {
    let unclosed = &quoted_name[..quoted_name.len() - 1];
    let (mut name, mut number) = (quoted_name.to_vec(), 1);
    while earlier.windows(name.len()).any(|window| window == name) {
        number += 1;
        name = [unclosed, format!("-{number}\"").as_bytes()].concat();
    }
    name
}
