//! What was measured, and what was out of bounds.

use std::{collections::BTreeMap, fmt, ops::RangeBounds};

use crate::load::Visit;

/// For each thing measured, its lowest and highest value, and the values that were out of bounds.
#[derive(Default)]
pub struct Report {
    seen: BTreeMap<String, (f64, f64)>,
    failures: Vec<String>,
}

impl Report {
    pub fn has_passed(&self) -> bool {
        self.failures.is_empty()
    }

    pub fn expect(&mut self, what: &str, value: f64, bounds: impl RangeBounds<f64> + fmt::Debug) {
        let (lowest, highest) = self.seen.entry(what.into()).or_insert((value, value));
        (*lowest, *highest) = (lowest.min(value), highest.max(value));
        if !bounds.contains(&value) {
            self.failures.push(format!("{what}: {value:.2} is outside {bounds:?}"));
        }
    }

    pub fn expect_none(
        &mut self,
        what: &str,
        visits: &[&Visit],
        is_wrong: impl Fn(&Visit) -> bool,
    ) {
        let wrong: Vec<_> = visits.iter().filter(|visit| is_wrong(visit)).collect();
        // With no visits at all, the check would say nothing.
        let count = if visits.is_empty() { f64::NAN } else { wrong.len() as f64 };
        let examples = wrong.iter().take(20).map(|visit| format!("\n  {visit:?}")).collect();
        self.during(examples, |report| report.expect(what, count, ..=0.0));
    }

    /// Adds `context` to the failures of `checks`.
    pub fn during(&mut self, context: String, checks: impl FnOnce(&mut Self)) {
        let known = self.failures.len();
        checks(self);
        self.failures[known..].iter_mut().for_each(|failure| failure.push_str(&context));
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{:>10} {:>10}", "lowest", "highest")?;
        for (what, (lowest, highest)) in &self.seen {
            writeln!(f, "{lowest:>10.2} {highest:>10.2}  {what}")?;
        }
        self.failures.iter().try_for_each(|failure| writeln!(f, "FAILED {failure}"))?;
        write!(f, "\n{} checks failed", self.failures.len())
    }
}
