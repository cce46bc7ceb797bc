//! Whether a limit applies to a request, and under which key.

use std::sync::Arc;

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

#[derive(Clone, Default)]
pub(super) struct Selector {
    /// `None` in a global limit.
    key: Option<Extractor<Option<Key>>>,
    pub(super) exempt: Option<Extractor<bool>>,
    pub(super) missing: MissingKey,
}

pub(super) enum Selection {
    Count(Key),
    Skip,
    RefuseMissing,
}

impl Selector {
    pub(super) fn keyed<K: Into<Key>>(
        key: impl Fn(&mut Head) -> Option<K> + Send + Sync + 'static,
    ) -> Self {
        Self { key: Some(Arc::new(move |head| key(head).map(Into::into))), ..Self::default() }
    }

    #[inline(always)]
    pub(super) fn select(&self, head: &mut Head) -> Selection {
        if self.exempt.as_ref().is_some_and(|exempt| exempt(head)) {
            return Selection::Skip;
        }
        let Some(key) = &self.key else { return Selection::Count(Key::SHARED) };
        head.lacks_path_param = false;
        match (key(head), self.missing) {
            (Some(key), _) => Selection::Count(key),
            (None, _) if head.lacks_path_param => Selection::Skip,
            (None, MissingKey::Share) => Selection::Count(Key::SHARED),
            (None, MissingKey::Pass) => Selection::Skip,
            (None, MissingKey::Refuse) => Selection::RefuseMissing,
        }
    }
}
