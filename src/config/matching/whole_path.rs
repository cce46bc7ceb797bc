//! A request's path as its route has it, whatever nested routers do to it.
//!
//! axum takes the prefix off for what is nested, and with it the second slash of `/api//login`. So that
//! reaches `/login` in a nested service, but `/{user}/login` in a nested router, whose routes are matched
//! before. Such a request has both spellings.

use std::sync::LazyLock;

use axum::{
    Extension, Router,
    body::Body,
    extract::{MatchedPath, NestedPath, OriginalUri},
    routing::any,
};
use futures_util::FutureExt;
use http::{Request, request::Parts};
use smallvec::SmallVec;
use tower::Service;

/// Either of the two may be empty.
pub(in crate::config) struct WholePath<'a> {
    as_sent: &'a str,
    /// As what is nested gets it, after its prefix.
    as_nested: SmallVec<[u8; 64]>,
    /// Both `/api/` and `/api` lead there.
    is_nested_root: bool,
}

fn depth_of(prefix: &str) -> usize {
    prefix.trim_end_matches('/').matches('/').count()
}

/// Splits it after so many segments.
fn split_at_depth(path: &str, depth: usize) -> (&str, &str) {
    path.split_at(path.match_indices('/').nth(depth).map_or(path.len(), |(at, _)| at))
}

/// Eight bytes at a time, since every request is looked at.
#[inline]
fn has_double_slash(path: &str) -> bool {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let is_in = |bytes: &[u8; 8]| {
        let others = u64::from_le_bytes(*bytes) ^ (ONES * u64::from(b'/'));
        // A byte of this is zero where two slashes start.
        let pairs = others | others >> 8 | 1 << 56;
        pairs.wrapping_sub(ONES) & !pairs & ONES << 7 != 0
    };
    let Some(last) = path.as_bytes().last_chunk() else {
        return path.as_bytes().windows(2).any(|pair| pair == b"//");
    };
    let mut rest = path.as_bytes();
    while let Some(first) = rest.first_chunk() {
        if is_in(first) {
            return true;
        }
        rest = &rest[7..];
    }
    is_in(last)
}

impl<'a> WholePath<'a> {
    #[inline]
    pub(in crate::config) fn of(request: &'a Parts) -> Self {
        match (request.extensions.get::<NestedPath>(), request.uri.path()) {
            (None, path) if !has_double_slash(path) => Self::plain(path),
            (None, path) => Self::with_double_slash(path, "", request),
            (Some(nested), _) => Self::inside(nested.as_str(), request),
        }
    }

    #[inline]
    fn plain(as_sent: &'a str) -> Self {
        Self { as_sent, as_nested: SmallVec::new(), is_nested_root: false }
    }

    fn joined(as_sent: &'a str, prefix: &str, rest: &str) -> Self {
        let as_nested = prefix.bytes().chain(rest.bytes()).collect();
        Self { as_sent, as_nested, is_nested_root: rest == "/" && !prefix.is_empty() }
    }

    /// The original URI alone would not do: a middleware may have changed the rest since.
    fn inside(nested_at: &str, request: &'a Parts) -> Self {
        let original = request.extensions.get::<OriginalUri>().map_or("", |uri| uri.path());
        let (rest, (prefix, original_rest)) =
            (request.uri.path(), split_at_depth(original, depth_of(nested_at)));
        if has_double_slash(original) {
            Self::with_double_slash(original, nested_at, request)
        } else if rest == original_rest && rest != "/" {
            Self::plain(original)
        } else {
            Self::joined("", prefix, rest)
        }
    }

    /// The layer is inside the routers that are `nested_at` that pattern.
    #[cold]
    fn with_double_slash(original: &'a str, nested_at: &str, request: &Parts) -> Self {
        let (mut sent, mut prefix) = (original.split('/').skip(1).peekable(), String::new());
        for segment in nested_at.split('/').skip(1).take(depth_of(nested_at)) {
            // It may have been dropped where one prefix follows another.
            sent.next_if(|it| it.is_empty() && !prefix.is_empty());
            let value = sent.next().filter(|_| segment.contains('{'));
            prefix.extend(["/", value.unwrap_or(segment)]);
        }
        let mut rest = request.uri.path();
        if let Some(further @ 1..) =
            depth_of_service_ahead(request).checked_sub(depth_of(nested_at))
        {
            let (more, inside) = split_at_depth(rest, further);
            prefix += more;
            rest = inside.strip_prefix('/').filter(|it| it.starts_with('/')).unwrap_or(inside);
        }
        Self::joined(original, &prefix, rest)
    }

    /// The likeliest first.
    #[inline]
    pub(in crate::config) fn spellings(&self) -> impl Iterator<Item = &str> {
        let [root, as_nested] = self.nested_spellings();
        [root, as_nested, self.as_sent].into_iter().filter(|path| !path.is_empty())
    }

    /// Whether the path `is_so` however it is routed. That is what it takes to be left out of a rule.
    #[inline]
    pub(super) fn is_surely(&self, is_so: impl Fn(&str) -> bool) -> bool {
        (self.as_sent.is_empty() || is_so(self.as_sent))
            && (self.as_nested.is_empty() || self.nested_spellings().into_iter().any(is_so))
            && !(self.as_sent.is_empty() && self.as_nested.is_empty())
    }

    #[inline]
    fn nested_spellings(&self) -> [&str; 2] {
        if self.as_nested.is_empty() {
            return [""; 2];
        }
        let path = str::from_utf8(&self.as_nested).unwrap_or_default();
        [path.strip_suffix('/').filter(|_| self.is_nested_root).unwrap_or_default(), path]
    }
}

/// The depth of the `nest_service` that the request is on its way into, or 0. axum tells its prefix only to
/// a router further in, so one is asked.
fn depth_of_service_ahead(request: &Parts) -> usize {
    static ASKED: LazyLock<Router> = LazyLock::new(|| {
        Router::new().route("/", any(async |route: MatchedPath| Extension(route)))
    });
    if request.extensions.get::<MatchedPath>().is_some() {
        return 0;
    }
    let mut question = Request::new(Body::empty());
    *question.extensions_mut() = request.extensions.clone();
    let Some(Ok(answer)) = ASKED.clone().call(question).now_or_never() else { return 0 };
    answer.extensions().get::<MatchedPath>().map_or(0, |route| depth_of(route.as_str()))
}
