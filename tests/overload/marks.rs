//! What a scene has to come to.

use std::{fmt, ops::Range};

use crate::{
    scene::Scene,
    simulation::{Outcome, Tally},
};

#[derive(Clone, Copy, Debug)]
pub enum Bound {
    /// Answers in time, as a share of what the workers can do: at least this.
    Goodput(f64),
    /// Their mean latency, in service times: at most this.
    Latency(f64),
    /// Of the attempts: at most, and at least.
    Refused(f64),
    Served(f64),
    /// Those that were refused or too late: at most.
    Lost(f64),
    /// The share of the workers' time that went into those answers: at least this.
    Work(f64),
}

#[derive(Clone, Debug)]
pub struct Mark {
    pub seconds: Range<usize>,
    /// `None` is all of them.
    pub crowd: Option<usize>,
    pub bound: Bound,
}

pub struct Trial {
    pub name: &'static str,
    pub scene: Scene,
    pub marks: Vec<Mark>,
}

pub fn trial(name: &'static str, scene: Scene) -> Trial {
    Trial { name, scene, marks: Vec::new() }
}

impl Trial {
    pub fn judged<const N: usize>(self, seconds: Range<usize>, bounds: [Bound; N]) -> Self {
        self.judged_for(None, seconds, bounds)
    }

    pub fn judged_for<const N: usize>(
        mut self,
        crowd: Option<usize>,
        seconds: Range<usize>,
        bounds: [Bound; N],
    ) -> Self {
        self.marks.extend(bounds.map(|bound| Mark { seconds: seconds.clone(), crowd, bound }));
        self
    }
}

impl Mark {
    /// The figure, and whether it meets the mark. One that is not a number does not.
    pub fn measure(&self, scene: &Scene, outcome: &Outcome) -> (f64, bool) {
        let crowds = &outcome.tallies[self.crowd.map_or(0..outcome.tallies.len(), |it| it..it + 1)];
        let sum = |part: fn(&Tally) -> f64| -> f64 {
            crowds.iter().flat_map(|seconds| &seconds[self.seconds.clone()]).map(part).sum()
        };
        let (start, length) = (self.seconds.start as f64, self.seconds.len() as f64);
        let (attempts, served) = (sum(|it| it.attempts), sum(|it| it.served));
        let at_least = |figure: f64, least| (figure, figure >= least);
        let at_most = |figure: f64, most| (figure, figure <= most);
        match self.bound {
            Bound::Goodput(least) => at_least(served / length / scene.capacity_at(start), least),
            Bound::Latency(most) => {
                at_most(sum(|it| it.latency) / served / scene.service.at(start), most)
            }
            Bound::Refused(most) => at_most(sum(|it| it.refused) / attempts, most),
            Bound::Served(least) => at_least(served / attempts, least),
            Bound::Lost(most) => at_most((attempts - served) / attempts.max(1.0), most),
            Bound::Work(least) => {
                at_least(sum(|it| it.work) / length / scene.workers_at(start), least)
            }
        }
    }
}

impl fmt::Display for Mark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bound {
            Bound::Goodput(least) => write!(f, "goodput ≥ {least}"),
            Bound::Latency(most) => write!(f, "latency ≤ {most}"),
            Bound::Refused(most) => write!(f, "refused ≤ {most}"),
            Bound::Served(least) => write!(f, "served ≥ {least}"),
            Bound::Lost(most) => write!(f, "lost ≤ {most}"),
            Bound::Work(least) => write!(f, "work ≥ {least}"),
        }?;
        self.crowd.map_or(Ok(()), |crowd| write!(f, ", crowd {}", crowd + 1))
    }
}
