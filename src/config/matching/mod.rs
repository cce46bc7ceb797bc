//! Which rules a request meets. The rules are indexed by path and by address, so those for other
//! requests cost it nothing.

mod networks;
mod paths;
mod pattern;
mod whole_path;

use std::{collections::BTreeMap, net::IpAddr};

use http::Method;
use ipnet::IpNet;
pub(super) use paths::Paths;
pub(super) use pattern::Pattern;
use smallvec::SmallVec;
pub(super) use whole_path::WholePath;

use self::networks::Networks;
use crate::{
    error::Error,
    layer::{
        head::{Head, TrustedProxies},
        stack::Chosen,
    },
};

/// The requests that a rule is for. An empty list of paths, methods or addresses stands for all.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Scope {
    pub(super) paths: Vec<Pattern>,
    pub(super) except: Vec<Pattern>,
    pub(super) methods: Vec<Method>,
    pub(super) addresses: Vec<IpNet>,
}

/// The requests that no rule is for. Either is enough.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Exempt {
    pub(super) paths: Vec<Pattern>,
    pub(super) addresses: Vec<IpNet>,
}

pub(super) struct Matcher {
    by_path: Paths<Candidates>,
    for_any_path: Candidates,
    /// Each list of positions is in order, as are those of the candidates.
    by_address: Networks<Vec<u32>>,
    exempt_addresses: Networks<()>,
    /// For each rule.
    conditions: Vec<(Vec<Method>, Paths<()>)>,
    proxies: Option<TrustedProxies>,
}

/// The rules of one path.
#[derive(Default)]
struct Candidates {
    is_exempt: bool,
    for_any_address: Vec<u32>,
    for_some_addresses: Vec<u32>,
}

impl Matcher {
    pub(super) fn new<'a>(
        scopes: impl IntoIterator<Item = &'a Scope>,
        exempt: &'a Exempt,
        proxies: Option<TrustedProxies>,
    ) -> Result<Self, Error> {
        let (mut by_path, mut by_address) =
            (BTreeMap::<_, Candidates>::new(), BTreeMap::<_, Vec<_>>::new());
        let (mut for_any_path, mut conditions) = (Candidates::default(), Vec::new());
        for (scope, position) in scopes.into_iter().zip(0..) {
            let add_to = |to: &mut Candidates| match scope.addresses.is_empty() {
                true => to.for_any_address.push(position),
                false => to.for_some_addresses.push(position),
            };
            if scope.paths.is_empty() {
                add_to(&mut for_any_path);
            }
            scope.paths.iter().for_each(|path| add_to(by_path.entry(&path.shape).or_default()));
            scope.addresses.iter().for_each(|it| by_address.entry(*it).or_default().push(position));
            conditions.push((scope.methods.clone(), Paths::of(&scope.except)?));
        }
        exempt
            .paths
            .iter()
            .for_each(|path| by_path.entry(&path.shape).or_default().is_exempt = true);
        Ok(Self {
            by_path: Paths::new(by_path)?,
            for_any_path,
            by_address: Networks::new(by_address),
            exempt_addresses: Networks::new(exempt.addresses.iter().map(|it| (*it, ())).collect()),
            conditions,
            proxies,
        })
    }

    /// Fills in the positions of the rules that apply. The address is read only where it matters, so a
    /// health check needs none.
    #[inline]
    pub(super) fn choose(&self, request: &Head, chosen: &mut Chosen) {
        let path = WholePath::of(request);
        let mut found = SmallVec::<[&Candidates; 8]>::new();
        found.push(&self.for_any_path);
        let is_exempt = |path: &str| self.by_path.matches(path).any(|it| it.value.is_exempt);
        for spelling in path.spellings() {
            for candidates in self.by_path.matches(spelling) {
                if candidates.value.is_exempt && path.is_surely(is_exempt) {
                    return;
                }
                found.push(candidates.value);
            }
        }
        let mut consider = |position: u32| {
            let (methods, except) = &self.conditions[position as usize];
            if is_among(&request.method, methods) && !except.cover(&path) {
                chosen.push(position);
            }
        };
        for Candidates { for_any_address, for_some_addresses, .. } in found.iter().copied() {
            for_any_address.iter().copied().for_each(&mut consider);
            if !for_some_addresses.is_empty()
                && let Some(address) = self.address_of(request)
            {
                let common =
                    |of_address: &Vec<u32>| in_both(for_some_addresses, of_address, &mut consider);
                self.by_address.holding(address).for_each(common);
            }
        }
        if chosen.len() > 1 {
            chosen.sort_unstable();
            chosen.dedup();
        }
        if !chosen.is_empty()
            && !self.exempt_addresses.is_empty()
            && self.is_from_exempt_address(request)
        {
            chosen.clear();
        }
    }

    /// For the rule at `position`, which has this `scope`. It is slow.
    pub(super) fn why_not(
        &self,
        scope: &Scope,
        position: usize,
        request: &Head,
    ) -> Option<&'static str> {
        let (path, mut chosen) = (WholePath::of(request), Chosen::new());
        self.choose(request, &mut chosen);
        let is_among_paths =
            |own: Paths<()>| path.spellings().any(|it| own.matches(it).next().is_some());
        let is_from_own_address = |address| scope.addresses.iter().any(|it| it.contains(&address));
        Some(if chosen.contains(&(position as u32)) {
            return None;
        } else if !scope.paths.is_empty() && !Paths::of(&scope.paths).is_ok_and(is_among_paths) {
            "it is for other paths"
        } else if self.conditions[position].1.cover(&path) {
            "its `except` takes this path out"
        } else if !is_among(&request.method, &scope.methods) {
            "it is for other methods"
        } else if !scope.addresses.is_empty()
            && !self.address_of(request).is_some_and(is_from_own_address)
        {
            "it is for other addresses"
        } else {
            "[exempt] takes this request out"
        })
    }

    fn is_from_exempt_address(&self, request: &Head) -> bool {
        self.address_of(request)
            .is_some_and(|it| self.exempt_addresses.holding(it).next().is_some())
    }

    fn address_of(&self, request: &Head) -> Option<IpAddr> {
        match &self.proxies {
            Some(proxies) => request.forwarded_addr(proxies),
            None => request.client_addr(),
        }
    }
}

/// A route for `GET` answers `HEAD` too.
#[inline]
fn is_among(method: &Method, methods: &[Method]) -> bool {
    methods.is_empty()
        || methods.contains(method)
        || (method == Method::HEAD && methods.contains(&Method::GET))
}

/// It goes through the shorter of two lists that are in order.
fn in_both(one: &[u32], other: &[u32], found: impl FnMut(u32)) {
    let (shorter, longer) = if one.len() < other.len() { (one, other) } else { (other, one) };
    shorter.iter().copied().filter(|it| longer.binary_search(it).is_ok()).for_each(found);
}
