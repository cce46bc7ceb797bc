use crate::{
    algorithm::{Op, Step},
    key::{Fingerprint, Key},
    quota::Quota,
};

/// Whose count a step is for.
#[derive(Clone)]
pub(crate) struct Subject {
    /// The quota given for the request.
    pub(crate) given: Option<Quota>,
    pub(crate) key: Key,
    pub(crate) fingerprint: Fingerprint,
}

impl Subject {
    /// A turn goes back under the quota that is given with it, whichever applies by now.
    pub(super) fn booked_under(&self, step: Step) -> Option<Quota> {
        self.given.filter(|_| matches!(step.op, Op::Unbook(_)))
    }
}
