//! Telling a route that is outside a rule from a request that left its key out.
//!
//! On a route without the parameter, `header.zip(path_param)` can never find a key, while
//! `header.or_else(path_param)` could have. Both give `None`, so the closure is asked again, with
//! stand-ins for what it reads.

use super::Head;
use crate::key::Key;

/// Parses as a number of any width, and as a UUID.
const STAND_IN: &str = "00000000000000000000000000000001";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StandIns {
    Off,
    /// For what a client sends, even if it is there: it may have been one that does not parse.
    Values,
    /// Also for the first parameter that the route lacks.
    ValuesAndParam,
}

impl Head {
    /// Whether a closure that missed a path parameter, and found no key, can do without it.
    #[cold]
    pub(in crate::layer) fn can_do_without_param(
        &mut self,
        mut finds_key: impl FnMut(&mut Self) -> bool,
    ) -> bool {
        // Stand-ins may lead the closure to a mistake that the real request never met.
        let mistake = self.mistake.get();
        let mut ask = |stand_ins| {
            (self.stand_ins, self.lacks_path_param) = (stand_ins, false);
            (finds_key(self), self.reads.get())
        };
        let can = match ask(StandIns::Values) {
            (true, _) => true,
            (false, 0) => false,
            // Nothing can stand in for an extension. But what is read only while the parameter is
            // missing is a fallback for it.
            (false, reads_without) => {
                let (is_found, reads_with) = ask(StandIns::ValuesAndParam);
                is_found && reads_with < reads_without
            }
        };
        self.stand_ins = StandIns::Off;
        self.mistake.set(mistake);
        can
    }

    #[inline]
    pub(super) fn has_stand_ins(&self) -> bool {
        self.stand_ins != StandIns::Off
    }

    /// `None` for a real request.
    #[cold]
    pub(super) fn stand_in(&self) -> Option<Key> {
        self.count_read();
        self.has_stand_ins().then(|| STAND_IN.into())
    }

    #[inline]
    pub(super) fn count_read(&self) {
        self.reads.set(self.reads.get().wrapping_add(1));
    }

    /// What a closure gets for a parameter that the route lacks.
    #[cfg(feature = "axum")]
    pub(super) fn miss_param(&mut self) -> Option<Key> {
        if std::mem::replace(&mut self.lacks_path_param, true) {
            return None;
        }
        self.reads.set(0);
        (self.stand_ins == StandIns::ValuesAndParam).then(|| STAND_IN.into())
    }
}
