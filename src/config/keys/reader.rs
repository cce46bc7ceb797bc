//! Reading a key from a request.

use std::{borrow::Cow, collections::HashMap, sync::Arc};

use http::HeaderName;
use percent_encoding::percent_decode_str;

use super::source::{KeySource, Origin, as_number};
use crate::{
    config::matching::{Paths, Pattern, WholePath},
    error::Error,
    key::Key,
    layer::head::{Head, TrustedProxies},
};

pub(in crate::config) type Closure = Arc<dyn Fn(&mut Head) -> Option<Key> + Send + Sync>;

/// What a source needs besides the request.
#[derive(Clone, Copy)]
pub(in crate::config) struct Surroundings<'a> {
    /// The rule's. Each has the parameters that its sources name.
    pub(in crate::config) paths: &'a [Pattern],
    pub(in crate::config) proxies: Option<&'a TrustedProxies>,
    pub(in crate::config) closures: &'a HashMap<String, Closure>,
}

pub(in crate::config) enum Reader {
    Peer,
    Forwarded(TrustedProxies),
    Header(HeaderName),
    Query(String),
    Cookie(String),
    /// Which parameter it is in each of the rule's paths. The router's own would not do: its routes may
    /// name them otherwise, and there may be no router.
    Param(Paths<usize>),
    Bearer,
    Host,
    Path,
    Shared,
    Closure(Closure),
    Number(Box<Reader>),
    Pair(Box<[Reader; 2]>),
}

impl Reader {
    /// Several sources give the key that a tuple of them does in code.
    pub(in crate::config) fn new(
        sources: &[KeySource],
        around: Surroundings<'_>,
    ) -> Result<Self, Error> {
        let readers = sources.iter().map(|source| Self::of_one(source, around));
        let readers = readers.collect::<Result<Vec<_>, _>>()?.into_iter();
        Ok(readers
            .reduce(|first, next| Self::Pair(Box::new([first, next])))
            .unwrap_or(Self::Shared))
    }

    fn of_one(source: &KeySource, around: Surroundings<'_>) -> Result<Self, Error> {
        let reader = match &source.origin {
            Origin::Ip => around.proxies.cloned().map_or(Self::Peer, Self::Forwarded),
            Origin::Header(name) => Self::Header(name.clone()),
            Origin::Query(name) => Self::Query(name.clone()),
            Origin::Cookie(name) => Self::Cookie(name.clone()),
            Origin::Param(name) => {
                let each =
                    around.paths.iter().filter_map(|it| Some((&it.shape, it.position_of(name)?)));
                Self::Param(Paths::new(each.collect())?)
            }
            Origin::Bearer => Self::Bearer,
            Origin::Host => Self::Host,
            Origin::Path => Self::Path,
            Origin::All => Self::Shared,
            Origin::Closure(name) => {
                let missing = || Error::config(format!("no closure is named {name:?}"));
                Self::Closure(Arc::clone(around.closures.get(name).ok_or_else(missing)?))
            }
        };
        Ok(if source.is_number { Self::Number(Box::new(reader)) } else { reader })
    }

    /// The commonest are read in place, since a key that is handed back is slow to use.
    #[inline(always)]
    pub(in crate::config) fn read(&self, request: &mut Head) -> Option<Key> {
        match self {
            Self::Peer => request.client_ip(),
            Self::Header(name) => request.header(name),
            _ => self.read_any(request),
        }
    }

    fn read_any(&self, request: &mut Head) -> Option<Key> {
        match self {
            Self::Peer | Self::Header(_) => self.read(request),
            Self::Forwarded(proxies) => request.forwarded_ip(proxies),
            Self::Query(name) => request.query(name),
            Self::Cookie(name) => request.cookie(name),
            Self::Param(paths) => WholePath::of(request).spellings().find_map(|path| {
                let found = paths.matches(path).next()?;
                decoded(found.params.iter().nth(*found.value)?.1)
            }),
            Self::Bearer => request.bearer(),
            Self::Host => request.host(),
            Self::Path => decoded(WholePath::of(request).spellings().next()?),
            Self::Shared => Some(Key::SHARED),
            Self::Closure(closure) => closure(request),
            Self::Number(reader) => as_number(&reader.read(request)?),
            Self::Pair(both) => Some((both[0].read(request)?, both[1].read(request)?).into()),
        }
    }
}

fn decoded(text: &str) -> Option<Key> {
    (!text.is_empty()).then(|| Key::from(&*Cow::from(percent_decode_str(text))))
}
