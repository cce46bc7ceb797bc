//! A file's rules, for a tool that plays requests through them with no service.

use std::{collections::HashMap, fmt, slice, sync::Arc};

use super::{
    file::{FileRule, Limit, LimitsFile},
    keys::{Closure, Plans, Reader, Surroundings},
    matching::Matcher,
};
use crate::{
    error::Error,
    key::Key,
    layer::{head::Head, stack::Chosen},
    quota::Quota,
};

/// Finds the rules that a request meets and its keys under them, as the layer does, and counts nothing. A rule
/// is known by its position in [`LimitsFile::rules`]; any other number panics. Closures find no key here.
///
/// ```
/// use tower_weir::{Head, Key, config::LimitsFile};
///
/// let file = LimitsFile::parse("[rule.user]\npath = '/users/{id}'\nkey = 'param:id'\nquota = '5/s'")?;
/// let finder = file.finder()?;
/// let mut request = Head::from(http::Request::get("/users/7").body(())?.into_parts().0);
/// assert_eq!(Vec::from_iter(finder.rules_for(&request)), [0]);
/// assert_eq!(finder.key(0, &mut request), Some(Key::from(7)));
/// # Ok::<(), tower::BoxError>(())
/// ```
pub struct RuleFinder {
    matcher: Matcher,
    readers: Vec<Readers>,
}

struct Readers {
    rule: FileRule,
    key: Reader,
    plan: Option<(Reader, Plans<Quota>)>,
}

impl LimitsFile {
    /// Prepares its rules for requests.
    ///
    /// # Errors
    ///
    /// If the router does not take one of its paths beside the others.
    pub fn finder(&self) -> Result<RuleFinder, Error> {
        let finds_nothing =
            |name: &str| (name.to_owned(), Arc::new(|_: &mut Head| None) as Closure);
        let closures = HashMap::from_iter(self.closures().into_iter().map(finds_nothing));
        let readers = |rule: &FileRule| {
            let around = Surroundings {
                paths: &rule.scope.paths,
                proxies: self.proxies.as_ref(),
                closures: &closures,
            };
            let plans = if let Limit::Rate(rate) = &rule.limit { rate.plans.clone() } else { None };
            let plan = plans
                .map(|plans| Reader::new(slice::from_ref(&plans.by), around).map(|by| (by, plans)));
            Ok(Readers {
                rule: rule.clone(),
                key: Reader::new(&rule.key, around)?,
                plan: plan.transpose()?,
            })
        };
        Ok(RuleFinder {
            matcher: Matcher::new(
                self.rules.iter().map(|it| &it.scope),
                &self.exempt,
                self.proxies.clone(),
            )?,
            readers: self.rules.iter().map(readers).collect::<Result<_, Error>>()?,
        })
    }
}

impl RuleFinder {
    /// The rules that the request meets, in order.
    pub fn rules_for(&self, request: &Head) -> impl Iterator<Item = usize> + use<> {
        let mut chosen = Chosen::new();
        self.matcher.choose(request, &mut chosen);
        chosen.into_iter().map(|position| position as usize)
    }

    /// Why the request does not meet the `rule`, in words, or `None` if it does.
    pub fn why_not(&self, rule: usize, request: &Head) -> Option<&'static str> {
        self.matcher.why_not(&self.readers[rule].rule.scope, rule, request)
    }

    /// The request's key under the `rule`, or `None` if it lacks one.
    pub fn key(&self, rule: usize, request: &mut Head) -> Option<Key> {
        self.readers[rule].key.read(request)
    }

    /// The quota of the request's plan, if the `rule` has one for it.
    pub fn plan_quota(&self, rule: usize, request: &mut Head) -> Option<Quota> {
        let (by, plans) = self.readers[rule].plan.as_ref()?;
        plans.get(&by.read(request)?)
    }
}

impl fmt::Debug for RuleFinder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RuleFinder").field("rules", &self.readers.len()).finish_non_exhaustive()
    }
}
