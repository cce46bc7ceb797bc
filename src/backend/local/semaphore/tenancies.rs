//! The measured holders that count against their tenant. One that the limit has stopped counting,
//! such as a long poll, must not cost its tenant the next slot.

use std::collections::VecDeque;

use super::queue::{NO_TENANT, Tenant};

/// So many entries beyond twice the holders are not worth a pass.
const SLACK: usize = 64;

/// When each came, oldest first. One that has left keeps its entry for a while, with no tenant.
#[derive(Default)]
pub(super) struct Tenancies(VecDeque<(u64, Tenant)>);

impl Tenancies {
    pub(super) fn begin(&mut self, came: u64, tenant: Tenant) {
        self.0.push_back((came, tenant));
    }

    /// Says whether the holder still counted. `held` are those that remain.
    pub(super) fn end(&mut self, came: u64, tenant: Tenant, held: usize) -> bool {
        let from = self.0.partition_point(|(other, _)| *other < came);
        let mut peers = self.0.range_mut(from..).take_while(|(other, _)| *other == came);
        let Some((_, found)) = peers.find(|(_, other)| *other == tenant) else { return false };
        *found = NO_TENANT;
        while self.0.front().is_some_and(|(_, tenant)| *tenant == NO_TENANT) {
            self.0.pop_front();
        }
        let room = 2 * held + SLACK;
        if self.0.len() > room {
            self.0.retain(|(_, tenant)| *tenant != NO_TENANT);
        }
        if self.0.capacity() > 4 * room {
            self.0.shrink_to(room);
        }
        true
    }

    /// Forgets a holder that came before `cutoff`, and gives its tenant.
    pub(super) fn write_off(&mut self, cutoff: u64) -> Option<Tenant> {
        loop {
            let &(_, tenant) = self.0.front().filter(|(came, _)| *came < cutoff)?;
            self.0.pop_front();
            if tenant != NO_TENANT {
                return Some(tenant);
            }
        }
    }
}
