//! A stand-in for a server that several nodes share, written from the public API alone. It keeps
//! states as bytes, and can be made to fail.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    mem,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, Waker},
    time::Duration,
};

use tower_weir::{
    Clock, Error, Key, Quota, RateLimiter, RateLimiterBuilder,
    backend::{
        ConcurrencyBackend, Entry, Outcome, RateBackend, RateRequest, Reply, Slot, SlotRequest,
        State, Store, StoreRequest, Waiter,
    },
};

#[derive(Clone, Copy, Default)]
pub enum Health {
    #[default]
    Up,
    Slow(Duration),
    /// It does the work at once, and only the reply is slow.
    Late(Duration),
    Failing,
    Silent,
    Unable,
}

/// A limiter's name, and a key unless the whole limiter is meant.
type Id = (String, Option<Vec<u8>>);

fn id(limiter: &str, key: Option<&Key>) -> Id {
    (limiter.into(), key.map(Key::to_bytes))
}

#[derive(Clone, Default)]
pub struct Remote {
    server: Arc<Mutex<Server>>,
    clock: Clock,
}

#[derive(Default)]
pub struct Server {
    pub health: Health,
    /// For the next calls, in place of `health`.
    pub script: VecDeque<Health>,
    /// Every call that reached it, answered or not.
    pub calls: usize,
    states: HashMap<Id, Vec<u8>>,
    quotas: HashMap<Id, Quota>,
    limits: HashMap<Id, usize>,
    /// Holders and waiters in the order they came: the first `limit` may hold.
    lines: HashMap<Id, BTreeMap<usize, Option<Waker>>>,
    departures: usize,
}

impl Remote {
    pub fn new(health: Health) -> Self {
        let remote = Self::default();
        remote.server().health = health;
        remote
    }

    pub fn server(&self) -> MutexGuard<'_, Server> {
        self.server.lock().unwrap()
    }

    /// A limiter named "api" on a node of its own.
    pub fn node(&self, quota: &str) -> RateLimiterBuilder {
        RateLimiter::builder("api", quota.parse::<Quota>().unwrap()).backend(self.clone())
    }

    fn call<T: Send>(&self, work: impl FnOnce(&Self) -> T + Send + 'static) -> Reply<T> {
        let (remote, mut server) = (self.clone(), self.server());
        let health = server.script.pop_front().unwrap_or(server.health);
        server.calls += 1;
        drop(server);
        Reply::later(async move {
            match health {
                Health::Up => tokio::task::yield_now().await,
                Health::Slow(latency) => tokio::time::sleep(latency).await,
                Health::Late(latency) => {
                    let result = work(&remote);
                    tokio::time::sleep(latency).await;
                    return Ok(result);
                }
                Health::Unable => return Err(Error::unsupported("it has no such algorithm")),
                Health::Failing => return Err(Error::unavailable("connection refused")),
                Health::Silent => std::future::pending().await,
            }
            Ok(work(&remote))
        })
    }

    fn store<T: Copy + Send + 'static>(
        &self,
        request: &StoreRequest<'_, T>,
        table: fn(&mut Server) -> &mut HashMap<Id, T>,
    ) -> Reply<Option<T>> {
        let (id, change) = (id(request.limiter(), request.key()), request.change());
        self.call(move |remote| {
            let mut server = remote.server();
            let before = table(&mut server).remove(&id);
            table(&mut server).extend(change.apply(before).map(|after| (id, after)));
            before
        })
    }
}

impl RateBackend for Remote {
    fn decide(&self, request: &RateRequest<'_>) -> Reply<Outcome> {
        let (id, apply) = (id(request.limiter(), Some(request.key())), request.detach());
        self.call(move |remote| {
            let mut server = remote.server();
            let stored_quota = server.quotas.get(&id).copied();
            let bytes = server.states.entry(id).or_default();
            let mut state = State::from_bytes(bytes).expect("a state that it wrote");
            let outcome = apply(&mut state, remote.clock.now(), stored_quota);
            *bytes = state.to_bytes();
            outcome
        })
    }

    fn clock(&self) -> Clock {
        self.clock.clone()
    }

    fn quotas(&self) -> Option<&dyn Store<Quota>> {
        Some(self)
    }
}

impl Store<Quota> for Remote {
    fn update(&self, request: &StoreRequest<'_, Quota>) -> Reply<Option<Quota>> {
        self.store(request, |server| &mut server.quotas)
    }
}

impl Store<usize> for Remote {
    fn update(&self, request: &StoreRequest<'_, usize>) -> Reply<Option<usize>> {
        self.store(request, |server| &mut server.limits)
    }
}

impl ConcurrencyBackend for Remote {
    fn enter(&self, request: &SlotRequest<'_>) -> Reply<Entry> {
        let id = id(request.limiter(), Some(request.key()));
        let (limit, max_waiters) = (request.limit(), request.max_waiters());
        let number = self.server().calls;
        self.call(move |remote| {
            remote.server().lines.entry(id.clone()).or_default().insert(number, None);
            let ticket = Ticket { remote: remote.clone(), id, number, departures_seen: 0 };
            Box::new(ticket).stand(limit, max_waiters)
        })
    }

    fn clock(&self) -> Clock {
        self.clock.clone()
    }

    fn limits(&self) -> Option<&dyn Store<usize>> {
        Some(self)
    }
}

/// A place in a line, held or awaited. Dropping it leaves the line.
struct Ticket {
    remote: Remote,
    id: Id,
    number: usize,
    departures_seen: usize,
}

impl Ticket {
    fn stand(mut self: Box<Self>, limit: usize, max_waiters: usize) -> Entry {
        let server = self.remote.server();
        let limit = server.limits.get(&self.id).copied().unwrap_or(limit);
        let ahead = server.lines[&self.id].range(..self.number).count();
        self.departures_seen = server.departures;
        drop(server);
        match ahead.checked_sub(limit) {
            _ if limit == 0 => Entry::Closed,
            None => Entry::Held(Slot::new(self)),
            Some(waiters) if waiters < max_waiters => Entry::Queued(self),
            Some(_) => Entry::Full,
        }
    }
}

impl Waiter for Ticket {
    fn poll_woken(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let mut server = self.remote.server();
        server.lines.get_mut(&self.id).unwrap().insert(self.number, Some(cx.waker().clone()));
        if server.departures == self.departures_seen { Poll::Pending } else { Poll::Ready(()) }
    }

    fn try_enter(self: Box<Self>, limit: usize) -> Reply<Entry> {
        self.remote.clone().call(move |_| self.stand(limit, usize::MAX))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let mut server = self.remote.server();
        server.departures += 1;
        let line = server.lines.get_mut(&self.id).unwrap();
        line.remove(&self.number);
        line.values_mut().filter_map(mem::take).for_each(Waker::wake);
    }
}
