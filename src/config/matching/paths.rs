//! Finding every pattern that a path matches, with the router that axum uses.
//!
//! A router gives only its best match, and allocates where it may have to go back. So the patterns are
//! shared out among a few routers in which each path has one way to go. Their number depends on how
//! deep parameters and plain segments are mixed, not on how many patterns there are.

use std::collections::BTreeMap;

use matchit::{Match, Router};

use super::{
    pattern::{Pattern, Shape},
    whole_path::WholePath,
};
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
        !self.0.is_empty() && path.is_surely(|path| self.matches(path).next().is_some())
    }
}
