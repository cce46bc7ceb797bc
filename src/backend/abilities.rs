//! What this crate's own backends can do beyond the public traits.

use std::{num::NonZeroU64, sync::Arc, time::Duration};

use super::{
    local::{Semaphores, Table},
    names::NameRegistry,
    reply::Reply,
    request::RateRequest,
    slot::{Entry, SlotRequest},
    token_holders::TokenHolders,
};
use crate::{
    algorithm::Outcome,
    key::{Fingerprint, Key},
    name::Name,
    quota::Quota,
};

/// It cannot be named outside the crate, so other backends have none of these.
#[derive(Default)]
#[expect(missing_debug_implementations, reason = "no user can name it")]
pub struct Abilities<'a> {
    /// A limiter calls these two directly, with no future.
    pub(crate) table: Option<&'a Arc<Table>>,
    pub(crate) semaphores: Option<&'a Semaphores>,
    pub(crate) all_or_nothing: Option<&'a dyn AllOrNothing>,
    pub(crate) shards: Option<&'a dyn Shards>,
    pub(crate) names: Option<&'a NameRegistry>,
    pub(crate) recall: Option<&'a dyn Recall>,
    pub(crate) key_limits: Option<&'a dyn KeyLimits>,
    pub(crate) own_quotas: Option<&'a dyn OwnValues<Quota>>,
    pub(crate) own_limits: Option<&'a dyn OwnValues<usize>>,
    pub(crate) token_holders: Option<&'a TokenHolders>,
    /// It does not run the step, so it can neither refund nor lock out.
    pub(crate) only_takes: bool,
}

/// Decides the requests of several limiters in one atomic call.
pub(crate) trait AllOrNothing: Sync {
    /// Equal for backends whose requests can go in one call.
    fn server(&self) -> usize;

    /// `requests` have one operation, and are for different counts. They are charged only if each
    /// of them alone would be. `None` if it turns out that they cannot go together; nothing is
    /// charged then.
    fn decide_all(&self, requests: &[RateRequest<'_>]) -> Reply<Option<Vec<Outcome>>>;
}

/// Remembers refusals for a moment.
pub(crate) trait Recall: Sync {
    /// The refusal that `request` would get, if that is known without asking.
    fn recall(&self, request: &RateRequest<'_>) -> Option<Outcome>;
}

/// Applies the stored limits of single keys itself.
pub(crate) trait KeyLimits: Sync {
    /// Enters as usual, and tells `listener` with each answer which limit the key has stored.
    fn enter_and_tell(
        &self,
        request: &SlotRequest<'_>,
        listener: Arc<dyn LimitListener>,
    ) -> Reply<Entry>;

    /// Enters a holder who is running already, whatever the limit.
    fn enter_running(&self, request: &SlotRequest<'_>) -> Reply<Entry>;
}

pub(crate) trait LimitListener: Send + Sync {
    fn hear(&self, key: Fingerprint, stored: Option<Own<usize>>);
}

/// The quota or limit that one key has in force.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Own<T> {
    pub(crate) value: T,
    /// In nanoseconds from now.
    pub(crate) temporary_for: Option<NonZeroU64>,
}

/// What a [`Store`](super::Store) of this crate can also do for single keys.
pub(crate) trait OwnValues<T>: Sync {
    /// Puts `value` in front of the key's lasting one for so many nanoseconds.
    fn set_temporary(
        &self,
        key: (&Name, &Key),
        value: T,
        lasts: u64,
        deadline: Duration,
    ) -> Reply<()>;

    fn in_force(&self, key: (&Name, &Key), deadline: Duration) -> Reply<Option<Own<T>>>;

    /// Those with a value of their own or a block. The `deadline` is for each of its calls.
    fn special_keys(&self, limiter: &Name, deadline: Duration) -> Reply<Vec<Key>>;
}

/// Keeps its keys in parts that fail one by one.
pub(crate) trait Shards: Sync {
    /// Equal for keys that fail together. With no key, it is where the limiter's own setting is.
    fn shard_of(&self, limiter: &Name, key: Option<&Key>) -> u32;

    /// Whether the key is on its way to another shard, so that its failure says nothing of others.
    fn is_moving(&self, limiter: &Name, key: Option<&Key>) -> bool;
}
