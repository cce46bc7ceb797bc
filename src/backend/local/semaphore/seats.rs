//! What is known of each holder that has a tenant or is measured. It is kept here so that a permit
//! stays three words, since every response is moved about with one.

use std::mem;

use super::queue::{NO_TENANT, Tenant};
use crate::key::Fingerprint;

/// Beyond so many, the room that a flood has made is given back.
const KEPT: usize = 1_024;

#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) key: Fingerprint,
    pub(super) tenant: Tenant,
    /// `None` if it is not measured.
    pub(super) came: Option<u64>,
    /// Its request is over, though its slot is held on.
    pub(super) has_ended: bool,
}

impl Seat {
    pub(super) fn plain(key: Fingerprint) -> Self {
        Self { key, tenant: NO_TENANT, came: None, has_ended: false }
    }
}

#[derive(Default)]
pub(super) struct Seats {
    all: Vec<Seat>,
    free: Vec<u32>,
}

impl Seats {
    pub(super) fn occupy(&mut self, seat: Seat) -> u32 {
        let Some(number) = self.free.pop() else {
            self.all.push(seat);
            return self.all.len() as u32 - 1;
        };
        self.all[number as usize] = seat;
        number
    }

    /// Gives the seat as it was.
    pub(super) fn stop_measuring(&mut self, number: u32) -> Seat {
        let seat = &mut self.all[number as usize];
        Seat { has_ended: mem::replace(&mut seat.has_ended, true), ..*seat }
    }

    pub(super) fn vacate(&mut self, number: u32) -> Seat {
        let seat = self.all[number as usize];
        self.free.push(number);
        if self.free.len() == self.all.len() && self.all.len() > KEPT {
            *self = Self::default();
        }
        seat
    }
}
