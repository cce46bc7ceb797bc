//! The figures that a scene is judged by.

use std::{ops::Range, time::Duration};

use tower_weir_benches::{
    client::Visit,
    table::{Series, Target},
};

pub struct Row {
    pub work: String,
    pub figure: Figure,
    /// In seconds from the scene's start.
    pub judged: Range<u64>,
    pub target: Target,
}

#[derive(Clone, Copy)]
pub enum Figure {
    Goodput,
    MeanLatency,
    TailLatency,
    Lost,
}

impl Row {
    pub fn unit(&self) -> &'static str {
        match self.figure {
            Figure::Goodput => "C",
            Figure::MeanLatency | Figure::TailLatency => "ms",
            Figure::Lost => "%",
        }
    }

    /// NaN for the latency of no requests.
    pub fn measure(&self, visits: &[Visit], capacity: f64) -> f64 {
        let judged = Duration::from_secs(self.judged.start)..Duration::from_secs(self.judged.end);
        let sent = || visits.iter().filter(|visit| judged.contains(&visit.due));
        let millis: Vec<_> =
            sent().filter_map(|visit| Some(visit.latency?.as_secs_f64() * 1e3)).collect();
        match self.figure {
            // By when they end, or a queue that drains afterwards would count too.
            Figure::Goodput => {
                let ends = visits.iter().filter_map(|visit| Some(visit.due + visit.latency?));
                let served = ends.filter(|end| judged.contains(end)).count();
                served as f64 / (judged.end - judged.start).as_secs_f64() / capacity
            }
            Figure::MeanLatency => millis.iter().sum::<f64>() / millis.len() as f64,
            Figure::TailLatency if millis.is_empty() => f64::NAN,
            Figure::TailLatency => Series(millis).quantile(0.99),
            Figure::Lost => 100.0 * (1.0 - millis.len() as f64 / sent().count() as f64),
        }
    }
}
