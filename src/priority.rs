/// Who gets a freed slot first. A waiter of a higher priority goes before any of a lower one, so under
/// lasting overload the lowest get only what the others leave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Priority {
    /// For what must get through, such as a health check.
    Critical,
    /// For paying customers, say.
    High,
    /// What a request has unless told.
    #[default]
    Normal,
    /// For what can wait, such as a crawler or a batch job.
    Low,
}

impl Priority {
    pub(crate) const CLASSES: usize = 4;

    /// Zero goes first.
    pub(crate) fn class(self) -> usize {
        self as usize
    }
}
