//! Finding every pattern that a path matches, with the router that axum uses.
//!
//! A router gives only its best match, and allocates where it may have to go back. So the patterns are
//! shared out among a few routers in which each path has one way to go. Their number depends on how
//! deep parameters and plain segments are mixed, not on how many patterns there are.

use std::collections::BTreeMap;

use axum::extract::{NestedPath, OriginalUri};
use http::request::Parts;
use matchit::{Match, Router};
use smallvec::SmallVec;

use super::pattern::{Pattern, Shape};
use crate::error::Error;

pub(in crate::config) struct Paths<T>(Vec<Router<T>>);

impl<T> Paths<T> {
    pub(in crate::config) fn new(values: BTreeMap<&Shape, T>) -> Result<Self, Error> {
        // Each with the last shape that it got. They come in order, so that stands for all of its shapes.
        let mut routers = Vec::<(Router<T>, &Shape)>::new();
        for (shape, value) in values {
            let index = routers.iter().position(|(_, last)| shape.parts_plainly_from(last));
            let index = index.unwrap_or_else(|| {
                routers.push((Router::new(), shape));
                routers.len() - 1
            });
            let (router, last) = &mut routers[index];
            router
                .insert(shape.route(), value)
                .map_err(|error| Error::config(error.to_string()))?;
            *last = shape;
        }
        Ok(Self(routers.into_iter().map(|(router, _)| router).collect()))
    }

    #[inline]
    pub(in crate::config) fn matches<'a>(
        &'a self,
        path: &'a str,
    ) -> impl Iterator<Item = Match<'a, 'a, &'a T>> {
        self.0.iter().filter_map(move |router| router.at(path).ok())
    }
}

impl Paths<()> {
    pub(super) fn of(patterns: &[Pattern]) -> Result<Self, Error> {
        Self::new(patterns.iter().map(|pattern| (&pattern.shape, ())).collect())
    }

    #[inline]
    pub(super) fn cover(&self, path: &WholePath<'_>) -> bool {
        !self.0.is_empty() && path.spellings().any(|path| self.matches(path).next().is_some())
    }
}

/// A request's path, with the prefix that a nested router has taken off.
pub(in crate::config) struct WholePath<'a> {
    /// Empty if the request does not hold it.
    as_sent: &'a str,
    /// One that had to be put together, or empty.
    other: SmallVec<[u8; 64]>,
}

impl<'a> WholePath<'a> {
    #[inline]
    pub(in crate::config) fn of(request: &'a Parts) -> Self {
        match request.extensions.get::<NestedPath>() {
            Some(nested) => Self::inside(nested, request),
            None => Self { as_sent: request.uri.path(), other: SmallVec::new() },
        }
    }

    /// The original URI alone would not do: a middleware may have changed the rest since.
    fn inside(nested: &NestedPath, request: &'a Parts) -> Self {
        let rest = request.uri.path();
        let original = request.extensions.get::<OriginalUri>().map_or("", |uri| uri.path());
        let depth = nested.as_str().trim_end_matches('/').matches('/').count();
        let end = original.match_indices('/').nth(depth).map_or(original.len(), |(at, _)| at);
        let (prefix, original_rest) = original.split_at(end);
        let joined = || prefix.bytes().chain(rest.bytes()).collect();
        match rest {
            // Both `/api` and `/api/` lead to the root of a nested service.
            "/" => Self { as_sent: prefix, other: joined() },
            _ if rest == original_rest => Self { as_sent: original, other: SmallVec::new() },
            _ => Self { as_sent: "", other: joined() },
        }
    }

    #[inline]
    pub(in crate::config) fn spellings(&self) -> impl Iterator<Item = &str> {
        let other = (!self.other.is_empty()).then(|| str::from_utf8(&self.other).ok()).flatten();
        Some(self.as_sent).filter(|path| !path.is_empty()).into_iter().chain(other)
    }
}
