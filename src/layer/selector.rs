//! Whether a limit applies to a request, and under which key.

use std::{panic::Location, sync::Arc};

use super::head::Head;
use crate::key::Key;

/// What happens to a request for which the key closure gives `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MissingKey {
    /// All such requests share the budget of [`Key::SHARED`], so leaving the key out buys nothing.
    #[default]
    Share,
    /// It passes uncounted, as in nginx.
    Pass,
    /// It is refused, with [`Reason::MissingKey`](crate::Reason::MissingKey).
    Refuse,
}

pub(super) type Extractor<T> = Arc<dyn Fn(&mut Head) -> T + Send + Sync>;

/// Writes the key in place and says whether there is one. A key that is moved straight after it
/// was built stalls the processor for about as long as a whole decision takes.
type KeyWriter = Arc<dyn Fn(&mut Head, &mut Key) -> bool + Send + Sync>;

#[derive(Clone, Default)]
pub(super) struct Selector {
    /// `None` in a global limit.
    key: Option<KeyWriter>,
    pub(super) exempt: Option<Extractor<bool>>,
    pub(super) missing: MissingKey,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Selection {
    Count,
    Skip,
    RefuseMissing,
}

/// Two calls read as if both applied, so the second is warned of, with its place in the source.
#[track_caller]
pub(super) fn replace_exempt(
    earlier: &mut Option<Extractor<bool>>,
    exempt: impl Fn(&mut Head) -> bool + Send + Sync + 'static,
) {
    if earlier.replace(Arc::new(exempt)).is_some() {
        let at = Location::caller();
        tracing::warn!(
            target: "tower_weir",
            %at,
            "a second exempt replaces the first; to keep both, join them with || in one closure"
        );
    }
}

impl Selector {
    pub(super) fn keyed<K: Into<Key>>(
        find: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        let write = move |head: &mut Head, key: &mut Key| {
            find(head).map(|found| *key = found.into()).is_some()
        };
        Self { key: Some(Arc::new(write)), ..Self::default() }
    }

    /// Whether every request counts under [`Key::SHARED`], so that none has to be looked at.
    #[inline]
    pub(super) fn is_global(&self) -> bool {
        self.key.is_none() && self.exempt.is_none()
    }

    /// `key` comes in as [`Key::SHARED`], and is replaced if the request has one of its own.
    #[inline(always)]
    pub(super) fn select(&self, head: &mut Head, key: &mut Key) -> Selection {
        if self.exempt.as_ref().is_some_and(|exempt| exempt(head)) {
            return Selection::Skip;
        }
        (head.lacks_path_param, head.lacks_route) = (false, false);
        if self.key.as_ref().is_none_or(|write| write(head, key)) {
            return Selection::Count;
        }
        self.select_keyless(head)
    }

    #[inline(never)]
    fn select_keyless(&self, head: &mut Head) -> Selection {
        head.is_unrouted |= head.lacks_route;
        // A key that is made of stand-ins must not be counted.
        let mut unused = Key::SHARED;
        let finds_key =
            |head: &mut Head| self.key.as_ref().is_some_and(|write| write(head, &mut unused));
        match self.missing {
            MissingKey::Pass => Selection::Skip,
            _ if head.lacks_path_param && !head.can_do_without_param(finds_key) => Selection::Skip,
            MissingKey::Share => Selection::Count,
            MissingKey::Refuse => Selection::RefuseMissing,
        }
    }
}
