//! A made-up service and its clients. Times are in seconds.

/// A value that changes at given times.
#[derive(Clone, Default)]
pub struct Steps(Vec<(f64, f64)>);

pub fn always(value: f64) -> Steps {
    Steps(vec![(0.0, value)])
}

impl Steps {
    pub fn then(mut self, from: f64, value: f64) -> Self {
        self.0.push((from, value));
        self
    }

    pub fn at(&self, time: f64) -> f64 {
        self.0.iter().rev().find(|(from, _)| *from <= time).map_or(0.0, |(_, value)| *value)
    }

    pub fn highest(&self) -> f64 {
        self.0.iter().map(|(_, value)| *value).fold(0.0, f64::max)
    }
}

/// Clients who all ask for the same.
#[derive(Clone)]
pub struct Crowd {
    /// How many come in a second. They come at random, and do not slow down.
    pub arrivals: Steps,
    /// How many of them come together, if they do.
    pub clump: Option<f64>,
    /// How many others ask again as soon as they have an answer, or two seconds after a refusal.
    pub regulars: Steps,
    pub header: Option<(&'static str, &'static str)>,
    pub route: Route,
    /// In place of the scene's.
    pub patience: Option<f64>,
    /// With one of its own, it comes at the same times whatever answers it gets.
    pub seed: Option<u64>,
}

#[derive(Clone, Copy)]
pub enum Route {
    /// Takes a worker, for so many times the usual service time.
    Job(f64),
    /// Takes so many seconds and no worker, like a long poll, an upload or a cache.
    Pause(f64),
    /// Answers 503 at once.
    Unavailable,
}

pub fn crowd(arrivals: Steps) -> Crowd {
    let (regulars, route) = (Steps::default(), Route::Job(1.0));
    Crowd { arrivals, clump: None, regulars, header: None, route, patience: None, seed: None }
}

/// Workers take jobs in order, and finish a job even if its client has gone.
#[derive(Clone)]
pub struct Scene {
    pub seconds: usize,
    pub workers: Steps,
    /// The mean. Service times are lognormal.
    pub service: Steps,
    pub sigma: f64,
    /// How much longer a job takes for each that waits for a worker.
    pub crowding: f64,
    pub crowds: Vec<Crowd>,
    /// How long a client waits for an answer.
    pub patience: f64,
    /// How often it tries, with no pause.
    pub attempts: u32,
    /// The shares of the jobs that take a hundred times as long; that are never answered, and take
    /// no worker; that fail at once; and whose response then streams for a minute.
    pub slow: Steps,
    pub hanging: Steps,
    pub failing: Steps,
    pub streaming: Steps,
    /// Multiplies the workers, the clients and their clumps.
    pub size: f64,
    /// How long one of the scene's seconds is on the limiter's clock.
    pub pace: f64,
    pub seed: u64,
}

impl Scene {
    pub fn new(seconds: usize, workers: f64, service: f64, arrivals: Steps) -> Self {
        Self {
            seconds,
            workers: always(workers),
            service: always(service),
            sigma: 0.5,
            crowding: 0.0,
            crowds: vec![crowd(arrivals)],
            patience: 1.0,
            attempts: 1,
            slow: Steps::default(),
            hanging: Steps::default(),
            failing: Steps::default(),
            streaming: Steps::default(),
            size: 1.0,
            pace: 1.0,
            seed: 0,
        }
    }

    pub fn workers_at(&self, time: f64) -> f64 {
        (self.workers.at(time) * self.size).round()
    }

    /// How many usual jobs the workers can do in a second.
    pub fn capacity_at(&self, time: f64) -> f64 {
        self.workers_at(time) / self.service.at(time)
    }
}
