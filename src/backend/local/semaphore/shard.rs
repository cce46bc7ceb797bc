//! The semaphores of some of the keys, behind one lock.

use hashbrown::HashTable;

use super::{
    queue::{Limit, Rank},
    seats::{Seat, Seats},
    state::{Afterwards, Semaphore},
};
use crate::{
    algorithm::adaptive::Outcome,
    key::Fingerprint,
    sync::{Mutex, MutexGuard, lock},
};

/// So many levels of keys that are idle are always kept. There are never 450.
const IDLE_LEVELS: usize = 128;

#[derive(Default)]
#[repr(align(64))]
pub(super) struct Shard(Mutex<Keys>);

#[derive(Default)]
struct Keys {
    semaphores: HashTable<Semaphore>,
    seats: Seats,
}

#[inline]
fn find_or_make(semaphores: &mut HashTable<Semaphore>, key: Fingerprint) -> &mut Semaphore {
    let entry = semaphores.entry(key.bits(), |other| other.key == key, |other| other.key.bits());
    entry.or_insert_with(|| Semaphore::new(key)).into_mut()
}

/// Forgets the levels that have been idle for longest.
#[cold]
fn forget_idle(semaphores: &mut HashTable<Semaphore>) {
    let idle = |semaphore: &Semaphore| Some((semaphore.idle_since()?, semaphore.key.bits()));
    let mut all: Vec<_> = semaphores.iter().filter_map(idle).collect();
    if let Some(surplus) = all.len().checked_sub(IDLE_LEVELS) {
        let oldest_kept = *all.select_nth_unstable(surplus).1;
        semaphores.retain(|semaphore| idle(semaphore).is_none_or(|idle| idle >= oldest_kept));
    }
}

impl Shard {
    /// For a request with no tenant, which is not measured.
    pub(super) fn take(&self, key: Fingerprint, limit: usize) -> bool {
        limit > 0
            && find_or_make(&mut lock(&self.0).semaphores, key)
                .take(Limit::Set(limit), Rank::default())
    }

    /// The same for its release.
    pub(super) fn release(&self, key: Fingerprint) {
        let mut keys = lock(&self.0);
        let Ok(mut found) = keys.semaphores.find_entry(key.bits(), |it| it.key == key) else {
            return;
        };
        let semaphore = found.get_mut();
        if semaphore.crowd.is_some() {
            return update(keys, key, |semaphore, _, _| semaphore.release(Seat::plain(key)));
        }
        semaphore.held -= 1;
        if semaphore.held == 0 {
            found.remove();
            shrink(&mut keys.semaphores);
        }
    }

    /// Ends the measuring of a holder's request, and gives its slot up unless it `holds_on`.
    pub(super) fn end(&self, seat: u32, outcome: Outcome, holds_on: bool) {
        let mut keys = lock(&self.0);
        let seat = if holds_on { keys.seats.stop_measuring(seat) } else { keys.seats.vacate(seat) };
        update(keys, seat.key, |semaphore, _, afterwards| {
            semaphore.end(seat, outcome, afterwards);
            if !holds_on {
                semaphore.release(seat);
            }
        });
    }

    pub(super) fn read<T>(
        &self,
        key: Fingerprint,
        read: impl FnOnce(&mut Semaphore) -> T,
    ) -> Option<T> {
        lock(&self.0).semaphores.find_mut(key.bits(), |other| other.key == key).map(read)
    }

    pub(super) fn update<T>(
        &self,
        key: Fingerprint,
        change: impl FnOnce(&mut Semaphore, &mut Seats, &mut Afterwards) -> T,
    ) -> T {
        update(lock(&self.0), key, change)
    }
}

/// Changes the semaphore, then wakes whoever may enter, or forgets it if it is unused.
#[inline(never)]
fn update<T>(
    mut keys: MutexGuard<'_, Keys>,
    key: Fingerprint,
    change: impl FnOnce(&mut Semaphore, &mut Seats, &mut Afterwards) -> T,
) -> T {
    let (Keys { semaphores, seats }, mut afterwards) = (&mut *keys, Afterwards::default());
    let length = semaphores.len();
    if length > IDLE_LEVELS && length == semaphores.capacity() {
        forget_idle(semaphores);
        // Or it would be searched again at once.
        semaphores.reserve(length / 4, |other| other.key.bits());
    }
    let entry = semaphores.entry(key.bits(), |other| other.key == key, |other| other.key.bits());
    let mut entry = entry.or_insert_with(|| Semaphore::new(key));
    let result = change(entry.get_mut(), seats, &mut afterwards);
    if !entry.get_mut().tidy(&mut afterwards) {
        entry.remove();
        shrink(semaphores);
    }
    drop(keys);
    if !afterwards.is_empty() {
        afterwards.run();
    }
    result
}

#[inline]
fn shrink(semaphores: &mut HashTable<Semaphore>) {
    let length = semaphores.len();
    if semaphores.capacity() > 8 * (length + 1) {
        semaphores.shrink_to(2 * length + 1, |other| other.key.bits());
    }
}
