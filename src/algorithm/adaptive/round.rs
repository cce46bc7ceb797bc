//! What has been measured since the limit last moved.

/// Answers of a kind still come if they are this share of all.
const SOME: f64 = 0.05;

/// What takes so long is no cache hit or health check, however much slower the others are.
const REAL_WORK: f64 = 1e7;

/// How a request ended, as far as that tells an adaptive limit about load.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Ending {
    /// It was served, and its latency counts.
    Success,
    /// It failed because something had too much to do.
    Overload,
    /// It says nothing about load. Most errors are such, since failing is often fast.
    Ignored,
}

/// An [`Ending`], or a failure that may or may not come from overload.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Outcome {
    Known(Ending),
    Unavailable,
    HungUp,
}

#[derive(Default)]
pub(super) struct Round {
    pub(super) began: u64,
    /// It begins again after so many endings, since an earlier limit let those requests in.
    pub(super) skips: usize,
    /// It began with every slot taken.
    pub(super) is_pressed: bool,
    pub(super) age: f64,
    /// The load, summed over time.
    pub(super) area: f64,
    pub(super) peak: usize,
    pub(super) endings: usize,
    pub(super) answers: Latencies,
    /// How many of those that came in this round were of each usual [`Kind`].
    quick: f64,
    typical: f64,
    pub(super) failures: Latencies,
    pub(super) overloads: f64,
}

#[derive(Default)]
pub(super) struct Latencies {
    pub(super) count: f64,
    pub(super) sum: f64,
    squares: f64,
    pub(super) longest: f64,
}

/// How a round went.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub(super) load: f64,
    pub(super) throughput: f64,
    pub(super) latency: f64,
    /// The mean latency of whatever is in a slot. A mass of cache hits does not pull it down.
    pub(super) span: f64,
}

/// What an answer was like, beside the baseline.
#[derive(Clone, Copy, Default)]
pub(super) struct Kind {
    pub(super) is_quick: bool,
    /// Of real work, as a cache hit is not.
    pub(super) is_typical: bool,
}

impl Latencies {
    pub(super) fn note(&mut self, nanos: f64) {
        self.count += 1.0;
        self.sum += nanos;
        self.squares += nanos * nanos;
        self.longest = self.longest.max(nanos);
    }
}

impl Reading {
    pub(super) fn kind_of(self, nanos: f64) -> Kind {
        let typical = (self.span / 6.0).min(REAL_WORK)..=1.3 * self.span;
        Kind { is_quick: nanos <= 1.01 * self.latency, is_typical: typical.contains(&nanos) }
    }
}

impl Round {
    pub(super) fn new(began: u64, is_pressed: bool) -> Self {
        Self { began, is_pressed, ..Self::default() }
    }

    pub(super) fn note_answer(&mut self, came: u64, nanos: f64, kind: Kind) {
        self.answers.note(nanos);
        self.quick += f64::from(kind.is_quick && came >= self.began);
        self.typical += f64::from(kind.is_typical && came >= self.began);
    }

    /// Once it has seen enough: in an overload, until throughput is good to about 5%.
    pub(super) fn result(&self, before: Option<Reading>, is_overloaded: bool) -> Option<Reading> {
        let fewest = if is_overloaded {
            100.0
        } else if self.is_pressed {
            50.0
        } else {
            20.0
        };
        // A dip that starves the answers must not last the longer for it.
        let answers = self.answers.count.max(before.map_or(0.0, |it| it.throughput * self.age));
        let has_turned_over = self.answers.count >= 5.0 && self.endings >= self.peak;
        let now =
            (answers >= fewest && has_turned_over && !self.is_losing()).then(|| self.reading())?;
        // Answers may come in waves, so only whole turns give the throughput.
        let is_precise = answers >= (4.0 * (now.span / now.latency - 1.0) * fewest).min(2_000.0)
            && self.endings.is_multiple_of(self.peak);
        (self.age >= now.span && (is_precise || !(is_overloaded || before.is_some())))
            .then_some(now)
    }

    pub(super) fn reading(&self) -> Reading {
        let Latencies { count, sum, squares, .. } = self.answers;
        let (load, throughput) = (self.area / self.age, count / self.age);
        Reading { load, throughput, latency: sum / count, span: squares / sum }
    }

    pub(super) fn has_quick_answers(&self) -> bool {
        self.quick > SOME * self.answers.count
    }

    pub(super) fn is_as_usual(&self) -> bool {
        self.has_quick_answers() && self.typical > SOME * self.answers.count && !self.is_losing()
    }

    /// Whether the user has called a third of them an overload.
    pub(super) fn is_losing(&self) -> bool {
        self.overloads >= self.answers.count / 2.0
    }
}
