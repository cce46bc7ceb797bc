//! What is known of each holder that has a tenant or is measured. It is kept here so that a permit
//! stays three words, since every response is moved about with one.

use super::queue::Tenant;
use crate::key::Fingerprint;

/// Beyond so many, the room that a flood has made is given back.
const KEPT: usize = 1_024;

#[derive(Clone, Copy)]
pub(super) struct Seat {
    pub(super) key: Fingerprint,
    pub(super) tenant: Tenant,
    /// `None` if it is not measured, or no longer.
    pub(super) started: Option<u64>,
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
        Seat { started: seat.started.take(), ..*seat }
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
