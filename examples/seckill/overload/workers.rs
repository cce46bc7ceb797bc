//! The service of a scene, as a tower service that answers when the simulation says so.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, VecDeque},
    convert::Infallible,
    f64::consts::TAU,
    future::poll_fn,
    rc::Rc,
    task::{Context, Poll},
};

use fastrand::Rng;
use futures_util::future::LocalBoxFuture;
use http::{Request, Response, StatusCode};
use tower::Service;

use super::scene::{Route, Scene};

/// A request's body.
pub struct Job {
    pub number: usize,
    pub route: Route,
    pub is_taken: Cell<bool>,
    pub status: Cell<Option<StatusCode>>,
    /// The seconds that a worker spent on it.
    pub work: Cell<f64>,
}

/// Notes each job when its response is first polled.
#[derive(Clone, Default)]
pub struct Counter(pub Rc<RefCell<Vec<Rc<Job>>>>);

impl Service<Request<Rc<Job>>> for Counter {
    type Response = Response<()>;
    type Error = Infallible;
    type Future = LocalBoxFuture<'static, Result<Response<()>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Rc<Job>>) -> Self::Future {
        let (job, taken) = (request.into_body(), Rc::clone(&self.0));
        Box::pin(poll_fn(move |_| {
            if !job.is_taken.replace(true) {
                taken.borrow_mut().push(Rc::clone(&job));
            }
            let Some(status) = job.status.get() else { return Poll::Pending };
            let mut response = Response::new(());
            *response.status_mut() = status;
            Poll::Ready(Ok(response))
        }))
    }
}

pub struct Workers<'a> {
    scene: &'a Scene,
    rng: Rng,
    /// Each with how many times the usual service time it takes.
    waiting: VecDeque<(Rc<Job>, f64)>,
    busy: f64,
    /// By the bits of the time at which each ends, which sort as the time does.
    running: BTreeMap<(u64, usize), Rc<Job>>,
}

impl<'a> Workers<'a> {
    pub fn new(scene: &'a Scene, rng: Rng) -> Self {
        Self { scene, rng, waiting: VecDeque::new(), busy: 0.0, running: BTreeMap::new() }
    }

    pub fn take(&mut self, job: Rc<Job>, now: f64) {
        if self.rng.f64() < self.scene.failing.at(now) {
            job.status.set(Some(StatusCode::INTERNAL_SERVER_ERROR));
        } else if self.rng.f64() >= self.scene.hanging.at(now) {
            match job.route {
                Route::Job(weight) => self.waiting.push_back((job, weight)),
                Route::Pause(seconds) => self.run_until(now + seconds, job),
                Route::Unavailable => job.status.set(Some(StatusCode::SERVICE_UNAVAILABLE)),
            }
            self.start_jobs(now);
        }
    }

    pub fn next_end(&self) -> f64 {
        self.running.first_key_value().map_or(f64::INFINITY, |((end, _), _)| f64::from_bits(*end))
    }

    /// Ends the next job, and gives its number.
    pub fn finish(&mut self, now: f64) -> Option<usize> {
        let (_, job) = self.running.pop_first()?;
        job.status.set(Some(StatusCode::OK));
        self.busy -= f64::from(matches!(job.route, Route::Job(_)));
        self.start_jobs(now);
        Some(job.number)
    }

    fn start_jobs(&mut self, now: f64) {
        let Scene { service, sigma, crowding, slow, .. } = self.scene;
        while self.busy < self.scene.workers_at(now)
            && let Some((job, weight)) = self.waiting.pop_front()
        {
            let normal = (-2.0 * (1.0 - self.rng.f64()).ln()).sqrt() * (TAU * self.rng.f64()).cos();
            let usual = service.at(now) * (sigma * normal - sigma * sigma / 2.0).exp();
            let kind = if self.rng.f64() < slow.at(now) { 100.0 } else { weight };
            job.work.set(usual * kind * (1.0 + crowding * self.waiting.len() as f64));
            self.busy += 1.0;
            self.run_until(now + job.work.get(), job);
        }
    }

    fn run_until(&mut self, end: f64, job: Rc<Job>) {
        self.running.insert((end.to_bits(), job.number), job);
    }
}
