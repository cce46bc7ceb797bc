//! Headers that tell a client what is left of its quotas.

use std::{cmp::Reverse, iter, time::Duration};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header::RETRY_AFTER};

use crate::{
    algorithm::Budget,
    clock::nanos,
    layer::{
        grpc,
        numbers::{number, read_number},
    },
    name::escaped,
    quota::{Quota, SECOND},
    refusal::Refusal,
};

const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const LIMIT: HeaderName = HeaderName::from_static("x-ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("x-ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("x-ratelimit-reset");

/// A dialect of quota headers, for
/// [`RateLimitLayer::quota_headers`](crate::RateLimitLayer::quota_headers).
///
/// Times are whole seconds from the decision, rounded up: until the whole quota is back, or, once
/// nothing remains, until one more request passes. A layer's own refusal lists the limiter that
/// refused, with a time that is no longer than its `Retry-After`. Stacked layers add to each other's
/// headers, and a name that the response has already gets a number: `"api-2"`.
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
    pub(super) quota: Quota,
    /// Of `RateLimit-Policy`. It starts with the quoted name.
    item: HeaderValue,
    capacity: HeaderValue,
}

impl Policy {
    pub(super) fn new(name: &str, quota: Quota) -> Self {
        Self::named(quoted(name), quota)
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
    nanos: u64,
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
            nanos: wait,
            next,
        }))
    }

    /// Stamps the response to a request that this layer admitted.
    pub(super) fn apply<B>(self, response: &mut Response<B>) {
        // Coming back is no use while any limit is spent, whichever one refused.
        let items = iter::successors(Some(&self), |stamp| stamp.0.next.as_ref());
        let spent = items.filter(|stamp| stamp.0.remaining == 0);
        if let Some(longest) = spent.map(|stamp| stamp.0.nanos).max() {
            put_off_retry(response.headers_mut(), longest);
        }
        let taken = response.extensions().get().map(|it: &Refusal| quoted(it.limiter()));
        self.write(response.headers_mut(), taken.as_deref().unwrap_or_default());
    }

    /// Stamps this layer's own `refusal`. One of a high cost ends before the whole quota is back.
    pub(super) fn apply_to_refusal(mut self, headers: &mut HeaderMap, refusal: &Refusal) {
        self.0.nanos = refusal.retry_after().map_or(u64::MAX, nanos).min(self.0.nanos);
        put_off_retry(headers, self.0.nanos);
        self.write(headers, "");
    }

    /// `taken` is a quoted name that means another limiter in the response's body, or empty.
    #[inline(always)]
    fn write(self, headers: &mut HeaderMap, taken: &str) {
        let mut next = Some(self);
        while let Some(Self(mut item)) = next {
            next = item.next.take();
            match item.dialect {
                QuotaHeaders::Draft12 => item.write_draft(headers, taken, b";a=", b";w="),
                QuotaHeaders::Draft8 => item.write_draft(headers, taken, b";r=", b";t="),
                QuotaHeaders::XRateLimit => item.write_trio(headers),
            }
        }
    }
}

/// Makes a response that says when to retry say no less than `nanos`.
fn put_off_retry(headers: &mut HeaderMap, nanos: u64) {
    let seconds = nanos.div_ceil(SECOND);
    if read_number(headers, &RETRY_AFTER).is_some_and(|retry_after| retry_after < seconds) {
        headers.insert(RETRY_AFTER, number(seconds));
    }
    grpc::raise_pushback(headers, Duration::from_nanos(nanos));
}

impl Item {
    #[inline(always)]
    fn seconds(&self) -> u64 {
        self.nanos.div_ceil(SECOND)
    }

    /// Leaves the headers to an earlier limiter that has less left.
    #[inline(always)]
    fn write_trio(self, headers: &mut HeaderMap) {
        let is_tighter = read_number(headers, &REMAINING).is_none_or(|remaining| {
            let seconds = read_number(headers, &RESET).unwrap_or(0);
            (self.remaining, Reverse(self.seconds())) < (remaining, Reverse(seconds))
        });
        if is_tighter {
            let seconds = self.seconds();
            headers.insert(LIMIT, self.limit);
            headers.insert(REMAINING, number(self.remaining));
            headers.insert(RESET, number(seconds));
        }
    }

    /// Each field is kept on one line, since many clients read only the first.
    #[inline(always)]
    fn write_draft(
        self,
        headers: &mut HeaderMap,
        taken: &str,
        remaining: &[u8; 3],
        seconds: &[u8; 3],
    ) {
        let (name, parameters) = self.limit.as_bytes().split_at(self.name_len);
        let (mut left, mut time) = (itoa::Buffer::new(), itoa::Buffer::new());
        let (left, time) =
            (left.format(self.remaining).as_bytes(), time.format(self.seconds()).as_bytes());
        let state = |start: &[u8]| {
            let mut line = Vec::with_capacity(start.len() + left.len() + time.len() + 6);
            line.extend_from_slice(start);
            line.extend_from_slice(remaining);
            line.extend_from_slice(left);
            line.extend_from_slice(seconds);
            line.extend_from_slice(time);
            value(line)
        };
        let has_items = !headers.is_empty()
            && (headers.contains_key(POLICY) || headers.contains_key(RATE_LIMIT));
        if has_items || !taken.is_empty() {
            let (policies, states) = (joined(headers, &POLICY), joined(headers, &RATE_LIMIT));
            let name = unique(name, &[&policies[..], &states, taken.as_bytes()].concat());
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

fn quoted(name: &str) -> String {
    format!("\"{}\"", escaped(name))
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
