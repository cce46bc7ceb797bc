//! Plays a history on a real limiter, and writes down what was charged when.

use std::{convert::Infallible, time::Duration};

use axum::body::Body;
use http::Response;
use tower::{Layer, ServiceExt, service_fn};
use tower_weir::{
    Budget, Charges, Key, LocalBackend, ManualClock, RateLimitLayer, RateLimiter, Refusal,
    Reservation, Rule, backend::RateBackend,
};

use crate::{
    at_once,
    history::{Algorithm, Event, History, Plan, Request},
};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `resets` is when the whole quota would be back, as of this booking.
    Turn {
        resets: Duration,
    },
    Extra,
    Refund,
}

/// One line of the books.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub kind: Kind,
    pub at: Duration,
    /// Negative for a refund.
    pub cost: i128,
    pub booking: Option<usize>,
}

pub struct Player {
    pub clock: ManualClock,
    pub limiter: RateLimiter,
    pub plan: Plan,
    /// Since the quota last changed, in the order written.
    pub books: Vec<Entry>,
    standing: Vec<(Entry, Reservation)>,
    bookings: usize,
    /// Of a request that cost nothing and runs for the whole history.
    charges: Charges,
}

impl Player {
    pub fn new(plan: Plan) -> Self {
        Self::holding(1_000, plan)
    }

    pub fn holding(max_keys: usize, plan: Plan) -> Self {
        Self::on(plan, |clock| LocalBackend::builder().max_keys(max_keys).clock(clock).build())
    }

    pub fn on<B: RateBackend>(plan: Plan, backend: impl FnOnce(ManualClock) -> B) -> Self {
        let clock = ManualClock::new();
        let limiter =
            RateLimiter::builder("api", plan.quota()).backend(backend(clock.clone())).build();
        let charges = start_request(&limiter);
        Self { clock, limiter, plan, books: Vec::new(), standing: Vec::new(), bookings: 0, charges }
    }

    pub fn after(history: &History) -> Self {
        let mut player = Self::new(history.plan);
        history.events.iter().for_each(|event| drop(player.play(*event)));
        player
    }

    /// Gives the delay or the refusal, if the event is a request.
    pub fn play(&mut self, event: Event) -> Option<Result<Duration, Refusal>> {
        match event {
            Event::Wait(time) => self.clock.advance(time),
            Event::Reserve(request) => return Some(self.reserve(request)),
            Event::GiveBack(from_latest) => self.give_back(from_latest),
            Event::ChargeMore(cost) => {
                at_once(self.charges.get("api").unwrap().charge_more(cost)).unwrap();
                let at = self.clock.now();
                self.books.push(Entry { kind: Kind::Extra, at, cost: cost.into(), booking: None });
            }
            Event::SetQuota(plan) => {
                at_once(self.limiter.set_quota(plan.quota())).unwrap();
                if std::mem::replace(&mut self.plan, plan) != plan {
                    self.books.clear();
                }
            }
        }
        None
    }

    pub fn reserve(
        &mut self,
        Request { cost, longest_wait }: Request,
    ) -> Result<Duration, Refusal> {
        let reservation = at_once(self.limiter.reserve(Key::SHARED, cost, longest_wait))?;
        let (now, delay) = (self.clock.now(), reservation.delay());
        self.bookings += 1;
        let entry = Entry {
            kind: Kind::Turn { resets: now + self.budget().reset_after() },
            at: now + delay,
            cost: cost.into(),
            booking: Some(self.bookings),
        };
        self.books.push(entry);
        self.standing.push((entry, reservation));
        Ok(delay)
    }

    pub fn try_acquire(&self, cost: u64) -> Result<(), Refusal> {
        at_once(self.limiter.try_acquire_many(Key::SHARED, cost))
    }

    pub fn budget(&self) -> Budget {
        at_once(self.limiter.peek(Key::SHARED)).unwrap()
    }

    fn give_back(&mut self, from_latest: usize) {
        let Some(index) = self.standing.len().checked_sub(from_latest + 1) else { return };
        let (turn, reservation) = self.standing.remove(index);
        drop(reservation.cancel());

        let now = self.clock.now();
        let is_window = matches!(
            self.plan.algorithm,
            Algorithm::Fixed | Algorithm::Calendar { .. } | Algorithm::Sliding
        );
        match self.books.iter().position(|entry| entry.booking == turn.booking) {
            Some(line) if turn.at > now || is_window => drop(self.books.remove(line)),
            _ => {
                let at = if is_window { now.max(turn.at) } else { now };
                self.books.push(Entry { kind: Kind::Refund, at, cost: -turn.cost, booking: None });
            }
        }
    }
}

fn start_request(limiter: &RateLimiter) -> Charges {
    let layer = RateLimitLayer::all([Rule::global(limiter.clone()).cost(|_| 0)]).expose_charges();
    let echo_extensions = service_fn(async |request: http::Request<Body>| {
        let mut response = Response::new(Body::empty());
        *response.extensions_mut() = request.into_parts().0.extensions;
        Ok::<_, Infallible>(response)
    });
    let response = at_once(layer.layer(echo_extensions).oneshot(http::Request::default()));
    response.unwrap().extensions_mut().remove().unwrap()
}
