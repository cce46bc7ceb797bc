//! When the clients of one crowd come, and when they give up.

use std::collections::VecDeque;

use fastrand::Rng;

use super::scene::{Crowd, Scene};

const PAUSE_AFTER_REFUSAL: f64 = 2.0;

pub struct Visitors<'a> {
    scene: &'a Scene,
    crowd: &'a Crowd,
    pub next_arrival: f64,
    /// With the client's number.
    pub deadlines: VecDeque<(f64, usize)>,
    /// The regulars who are asking or pausing.
    regulars: usize,
    pauses_end: VecDeque<f64>,
    own_rng: Option<Rng>,
}

impl<'a> Visitors<'a> {
    pub fn new(scene: &'a Scene, crowd: &'a Crowd, rng: &mut Rng) -> Self {
        let (deadlines, pauses_end) = Default::default();
        let own_rng = crowd.seed.map(Rng::with_seed);
        let mut visitors =
            Self { scene, crowd, next_arrival: 0.0, deadlines, regulars: 0, pauses_end, own_rng };
        visitors.arrive(rng);
        visitors
    }

    pub fn next_event(&self) -> f64 {
        self.deadlines.front().map_or(self.next_arrival, |(time, _)| time.min(self.next_arrival))
    }

    /// Gives how many come now. The next are drawn at the crowd's highest rate, of which the share
    /// that is due at each time is kept.
    pub fn arrive(&mut self, rng: &mut Rng) -> usize {
        let (Scene { seconds, patience, size, .. }, Crowd { arrivals, clump, .. }) =
            (self.scene, self.crowd);
        let (highest, clump) =
            (arrivals.highest(), clump.map_or(1.0, |clump| (clump * size).ceil()));
        let rng = self.own_rng.as_mut().unwrap_or(rng);
        while self.next_arrival < *seconds as f64 + patience {
            self.next_arrival -= (1.0 - rng.f64()).ln() * clump / (highest * size);
            if rng.f64() * highest < arrivals.at(self.next_arrival) {
                return clump as usize;
            }
        }
        self.next_arrival = f64::INFINITY;
        clump as usize
    }

    pub fn expect(&mut self, number: usize, now: f64) {
        self.deadlines
            .push_back((now + self.crowd.patience.unwrap_or(self.scene.patience), number));
    }

    /// Gives how many regulars ask now.
    pub fn regulars_due(&mut self, now: f64) -> usize {
        while self.pauses_end.pop_front_if(|end| *end <= now).is_some() {
            self.regulars -= 1;
        }
        let wanted = (self.crowd.regulars.at(now) * self.scene.size).round() as usize;
        let due = wanted.saturating_sub(self.regulars);
        self.regulars += due;
        due
    }

    pub fn regular_leaves(&mut self, was_refused: bool, now: f64) {
        match was_refused {
            true => self.pauses_end.push_back(now + PAUSE_AFTER_REFUSAL),
            false => self.regulars -= 1,
        }
    }
}
