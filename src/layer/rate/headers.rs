//! Headers that tell a client what is left of its quotas.

use std::cmp::Reverse;

use http::{HeaderMap, HeaderName, HeaderValue, header::RETRY_AFTER};
use smallvec::SmallVec;

use super::rule::PlacedRule;
use crate::{
    algorithm::Budget,
    layer::responder::number,
    name::Name,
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

/// One item of `RateLimit-Policy`.
#[derive(Clone)]
pub(super) struct Policy {
    quota: Quota,
    item: HeaderValue,
}

impl Policy {
    pub(super) fn new(name: &Name, quota: Quota) -> Self {
        // A window is whole seconds, so any other period is scaled up to the next.
        let (count, period) = (u128::from(quota.rate.count), quota.rate.period);
        let window = period.div_ceil(SECOND);
        let count =
            (count * u128::from(window * SECOND) / u128::from(period)).min(Quota::MAX_COUNT.into());
        Self { quota, item: value(format!("{};q={count};w={window}", name.quoted()).as_bytes()) }
    }
}

/// What one layer has to say in the headers of one response.
pub(super) struct Stamp {
    dialect: QuotaHeaders,
    items: SmallVec<[Item; 1]>,
}

struct Item {
    /// The policy, which starts with the quoted name, or the value of `X-RateLimit-Limit`.
    limit: HeaderValue,
    name_len: usize,
    remaining: u64,
    seconds: u64,
}

impl Stamp {
    pub(super) fn new(dialect: QuotaHeaders) -> Self {
        Self { dialect, items: SmallVec::new() }
    }

    #[inline]
    pub(super) fn one(dialect: QuotaHeaders, rule: &PlacedRule, budget: &Budget) -> Self {
        Self { dialect, items: SmallVec::from_buf([Item::new(dialect, rule, budget)]) }
    }

    pub(super) fn add(&mut self, rule: &PlacedRule, budget: &Budget) {
        self.items.push(Item::new(self.dialect, rule, budget));
    }

    pub(super) fn apply(mut self, headers: &mut HeaderMap) {
        if let Some(retry_after) = read_number(headers, &RETRY_AFTER) {
            // Coming back is no use while any limit is spent, whichever one refused.
            let spent = self.items.iter().filter(|item| item.remaining == 0);
            let longest = spent.map(|item| item.seconds).fold(retry_after, u64::max);
            if longest > retry_after {
                headers.insert(RETRY_AFTER, number(longest));
            }
            self.items.iter_mut().for_each(|item| item.seconds = item.seconds.min(longest));
        }
        match self.dialect {
            QuotaHeaders::Draft12 => self.apply_draft(headers, b";a=", b";w="),
            QuotaHeaders::Draft8 => self.apply_draft(headers, b";r=", b";t="),
            QuotaHeaders::XRateLimit => self.apply_trio(headers),
        }
    }

    fn apply_trio(self, headers: &mut HeaderMap) {
        let tightness = |remaining: u64, seconds: u64| (remaining, Reverse(seconds));
        let inner = read_number(headers, &REMAINING)
            .map(|remaining| tightness(remaining, read_number(headers, &RESET).unwrap_or(0)));
        let ours =
            self.items.into_iter().map(|item| (tightness(item.remaining, item.seconds), item));
        if let Some((tightest, item)) = ours.min_by_key(|(tightness, _)| *tightness)
            && inner.is_none_or(|inner| tightest < inner)
        {
            headers.insert(LIMIT, item.limit);
            headers.insert(REMAINING, number(item.remaining));
            headers.insert(RESET, number(item.seconds));
        }
    }

    /// Each field is kept on one line, since many clients read only the first.
    fn apply_draft(self, headers: &mut HeaderMap, remaining: &[u8; 3], seconds: &[u8; 3]) {
        for item in self.items {
            let (name, parameters) = item.limit.as_bytes().split_at(item.name_len);
            let mut state = SmallVec::<[u8; 128]>::new();
            let mut policy = None;
            if headers.contains_key(POLICY) || headers.contains_key(RATE_LIMIT) {
                let (policies, states) = (joined(headers, &POLICY), joined(headers, &RATE_LIMIT));
                let name = unique(name, &[&policies[..], &states].concat());
                policy = Some(value(&[&policies, &name, parameters].concat()));
                state.extend_from_slice(&states);
                state.extend_from_slice(&name);
            } else {
                state.extend_from_slice(name);
            }
            for (label, figure) in [(remaining, item.remaining), (seconds, item.seconds)] {
                state.extend_from_slice(label);
                state.extend_from_slice(itoa::Buffer::new().format(figure).as_bytes());
            }
            headers.insert(POLICY, policy.unwrap_or(item.limit));
            headers.insert(RATE_LIMIT, value(&state));
        }
    }
}

impl Item {
    #[inline]
    fn new(dialect: QuotaHeaders, rule: &PlacedRule, budget: &Budget) -> Self {
        let name = rule.limiter.checked_name();
        let limit = match dialect {
            QuotaHeaders::XRateLimit => number(budget.quota.capacity()),
            _ if budget.quota == rule.usual_policy.quota => rule.usual_policy.item.clone(),
            _ => Policy::new(name, budget.quota).item,
        };
        let wait = if budget.remaining == 0 { budget.retry_after } else { budget.reset_after };
        Self {
            limit,
            name_len: name.quoted().len(),
            remaining: budget.remaining.min(Quota::MAX_COUNT),
            seconds: wait.div_ceil(SECOND),
        }
    }
}

fn value(bytes: &[u8]) -> HeaderValue {
    HeaderValue::from_bytes(bytes).expect("made of a checked name, numbers and other header values")
}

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
