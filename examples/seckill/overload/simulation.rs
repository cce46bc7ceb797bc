//! Plays a scene through a real layer, on tokio's paused time.
//!
//! Timers there are good to a millisecond, which would not do for short jobs. So this moves the
//! clock from event to event, and polls the responses by hand.

use std::{
    cell::Cell,
    collections::VecDeque,
    convert::Infallible,
    pin::Pin,
    rc::Rc,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use fastrand::Rng;
use futures_util::FutureExt;
use http::{HeaderValue, Request, Response};
use tokio::{
    runtime::Builder,
    task::{coop::unconstrained, yield_now},
    time::advance,
};
use tower::{Layer, Service};

use super::{
    scene::Scene,
    visitors::Visitors,
    workers::{Counter, Job, Workers},
};

const STREAM_SECONDS: f64 = 60.0;

/// What became of the attempts that one crowd began in one second.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub attempts: f64,
    pub refused: f64,
    /// In time. The last two are sums over these.
    pub served: f64,
    pub latency: f64,
    pub work: f64,
}

pub struct Outcome {
    /// By crowd and second.
    pub tallies: Vec<Vec<Tally>>,
    /// At the start of each second.
    pub limits: Vec<Option<usize>>,
}

/// A layer, and a way to read its limit.
pub type Gate<L> = (L, Box<dyn Fn() -> Option<usize>>);

/// The gate is made on the paused clock.
pub fn play<L, S, B>(scene: &Scene, gate: impl FnOnce() -> Gate<L>) -> Outcome
where
    L: Layer<Counter, Service = S>,
    S: Service<Request<Rc<Job>>, Response = Response<B>, Error = Infallible>,
{
    let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
    runtime.expect("a runtime with no I/O").block_on(unconstrained(async {
        let ((layer, limit), counter) = (gate(), Counter::default());
        let mut rng = Rng::with_seed(scene.seed);
        let stage = Stage {
            scene,
            service: layer.layer(counter.clone()),
            counter,
            workers: Workers::new(scene, rng.fork()),
            visitors: scene.crowds.iter().map(|it| Visitors::new(scene, it, &mut rng)).collect(),
            rng,
            now: 0.0,
            clients: VecDeque::new(),
            gone: 0,
            woken: Arc::default(),
            streams: VecDeque::new(),
            tallies: vec![vec![Tally::default(); scene.seconds]; scene.crowds.len()],
        };
        stage.run(limit).await
    }))
}

struct Stage<'a, S: Service<Request<Rc<Job>>>> {
    scene: &'a Scene,
    service: S,
    counter: Counter,
    workers: Workers<'a>,
    visitors: Vec<Visitors<'a>>,
    rng: Rng,
    now: f64,
    /// In the order that they came, after the first `gone`. Those who have an answer are `None`.
    clients: VecDeque<Option<Client<S::Future>>>,
    gone: usize,
    woken: Arc<Mutex<Vec<usize>>>,
    streams: VecDeque<(f64, S::Response)>,
    tallies: Vec<Vec<Tally>>,
}

struct Client<F> {
    visit: Visit,
    came: f64,
    job: Rc<Job>,
    response: Pin<Box<F>>,
    waker: Waker,
}

#[derive(Clone, Copy)]
struct Visit {
    crowd: usize,
    attempt: u32,
    is_regular: bool,
}

struct Alarm(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap_or_else(PoisonError::into_inner).push(self.0);
    }
}

impl<S, B> Stage<'_, S>
where
    S: Service<Request<Rc<Job>>, Response = Response<B>, Error = Infallible>,
{
    async fn run(mut self, limit: Box<dyn Fn() -> Option<usize>>) -> Outcome {
        let Scene { seconds, patience, pace, .. } = *self.scene;
        let (mut limits, mut clock, mut timers_ran) = (Vec::new(), Duration::ZERO, 0.0);
        let timer_step = self.scene.service.at(0.0).max(patience / 20.0) / 10.0;
        while self.now < seconds as f64 + patience {
            while self.clients.pop_front_if(|client| client.is_none()).is_some() {
                self.gone += 1;
            }
            let (job_ends, timers_run) = (self.workers.next_end(), timers_ran + timer_step);
            let times = self.visitors.iter().map(Visitors::next_event);
            self.now = times.fold(job_ends.min(timers_run), f64::min);

            // Its first poll moves the clock. Timers run only when this task yields.
            let time = Duration::from_secs_f64(self.now * pace);
            advance(time - clock).now_or_never();
            clock = time;
            if self.now == timers_run {
                timers_ran = self.now;
                yield_now().await;
                while self.streams.pop_front_if(|(end, _)| *end <= self.now).is_some() {}
                limits.resize_with(limits.len().max(seconds.min(self.now as usize + 1)), &limit);
                (0..self.visitors.len()).for_each(|crowd| self.send_regulars(crowd));
            } else if self.now == job_ends {
                self.workers.finish(self.now).inspect(|number| self.poll(*number));
            } else {
                (0..self.visitors.len()).for_each(|crowd| self.come_or_go(crowd));
            }
            while let Some(number) = self.next_woken() {
                self.poll(number);
            }
        }
        Outcome { tallies: self.tallies, limits }
    }

    fn next_woken(&self) -> Option<usize> {
        self.woken.lock().unwrap_or_else(PoisonError::into_inner).pop()
    }

    fn come_or_go(&mut self, crowd: usize) {
        let visitors = &mut self.visitors[crowd];
        if visitors.next_arrival == self.now {
            for _ in 0..visitors.arrive(&mut self.rng) {
                self.send(Visit { crowd, attempt: 1, is_regular: false });
            }
        } else if let Some((_, number)) = visitors.deadlines.pop_front_if(|it| it.0 == self.now)
            && let Some(client) = self.take_client(number)
        {
            self.leave_unserved(client);
        }
    }

    fn send_regulars(&mut self, crowd: usize) {
        for _ in 0..self.visitors[crowd].regulars_due(self.now) {
            self.send(Visit { crowd, attempt: 1, is_regular: true });
        }
    }

    fn send(&mut self, visit: Visit) {
        let (number, crowd) = (self.gone + self.clients.len(), &self.scene.crowds[visit.crowd]);
        let (is_taken, status, work) = (Cell::new(false), Cell::new(None), Cell::new(0.0));
        let job = Rc::new(Job { number, route: crowd.route, is_taken, status, work });
        let mut request = Request::new(Rc::clone(&job));
        if let Some((name, value)) = crowd.header {
            request.headers_mut().insert(name, HeaderValue::from_static(value));
        }
        let response = Box::pin(self.service.call(request));
        let waker = Waker::from(Arc::new(Alarm(number, Arc::clone(&self.woken))));
        self.count(visit.crowd, self.now, |tally| tally.attempts += 1.0);
        self.visitors[visit.crowd].expect(number, self.now);
        self.clients.push_back(Some(Client { visit, came: self.now, job, response, waker }));
        self.poll(number);
    }

    fn take_client(&mut self, number: usize) -> Option<Client<S::Future>> {
        self.clients[number.checked_sub(self.gone)?].take()
    }

    fn poll(&mut self, number: usize) {
        let Some(mut client) = self.take_client(number) else { return };
        // A layer may yield once, and a job may fail as soon as it is taken.
        for _ in 0..3 {
            let polled = client.response.as_mut().poll(&mut Context::from_waker(&client.waker));
            if let Poll::Ready(Ok(response)) = polled {
                return self.answer(client, response);
            }
            let taken = self.counter.0.borrow_mut().pop();
            taken.into_iter().for_each(|job| self.workers.take(job, self.now));
            if client.job.is_taken.get() && client.job.status.get().is_none() {
                break;
            }
        }
        self.clients[number - self.gone] = Some(client);
    }

    fn answer(&mut self, client: Client<S::Future>, response: Response<B>) {
        let (Visit { crowd, is_regular, .. }, came) = (client.visit, client.came);
        if !client.job.is_taken.get() {
            self.count(crowd, came, |tally| tally.refused += 1.0);
            return self.leave_unserved(client);
        }
        if is_regular {
            self.visitors[crowd].regular_leaves(false, self.now);
        }
        if response.status().is_success() {
            let (latency, work) = (self.now - came, client.job.work.get());
            self.count(crowd, came, |tally| {
                tally.served += 1.0;
                tally.latency += latency;
                tally.work += work;
            });
            if self.rng.f64() < self.scene.streaming.at(self.now) {
                self.streams.push_back((self.now + STREAM_SECONDS, response));
            }
        }
    }

    fn leave_unserved(&mut self, Client { visit, response, .. }: Client<S::Future>) {
        drop(response);
        if visit.is_regular {
            self.visitors[visit.crowd].regular_leaves(true, self.now);
        } else if visit.attempt < self.scene.attempts {
            self.send(Visit { attempt: visit.attempt + 1, ..visit });
        }
    }

    fn count(&mut self, crowd: usize, time: f64, count: impl FnOnce(&mut Tally)) {
        self.tallies[crowd].get_mut(time as usize).map(count);
    }
}
