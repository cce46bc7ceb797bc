//! Whom a file's rules would have refused.

mod chart;
mod stage;

use std::{
    cmp::Reverse,
    path::{Path, PathBuf},
    time::Duration,
};

use serde_json::{Map, Value, json};
use tower_weir::{Key, Quota, config::LimitsFile};

use self::stage::{Replayed, Stage, Tally};
use crate::{
    log::{self, SECOND, moment},
    report::{Failure, Report, count, counted, span},
};

const HARDEST_HIT: usize = 10;

pub fn run(path: &Path, logs: &[PathBuf]) -> Result<Report, Failure> {
    let is_toml = |path: &Path| path.extension().is_some_and(|it| it == "toml");
    if !is_toml(path) && logs.iter().any(|log| is_toml(log)) {
        return Err("the file of limits goes before the logs".into());
    }
    let file = LimitsFile::read(path)?;
    let mut stage = Stage::new(&file)?;
    let summary = log::play(logs, &stage.needs.headers.clone(), &mut stage)?;
    let (mut lines, mut rules, mut not_replayed) = (summary.lines(), Map::new(), Map::new());
    lines.extend(stage.needs.note_on_proxies());
    for (position, replayed) in stage.rules.iter().enumerate() {
        let name = replayed.rule.name();
        lines.push(String::new());
        if let Some(why) = stage.needs.why_unanswered(position) {
            lines.push(format!("{name}: not replayed, since {why}"));
            not_replayed.insert(name.into(), why.into());
            continue;
        }
        let is_uncertain = summary.has_whole_seconds
            && replayed.total.matched > 0
            && replayed.limiters.iter().any(|(quota, _)| turns_on_fractions(quota));
        let outcome = Outcome::of(&stage, position, is_uncertain);
        lines.extend(outcome.lines());
        rules.insert(name.into(), outcome.json());
    }
    let chart = json!({ "from": stage.chart.start.map(|it| it / SECOND), "seconds_each": stage.chart.width / SECOND });
    let json =
        summary.json(json!({ "rules": rules, "not_replayed": not_replayed, "chart": chart }));
    Ok(Report { lines, json })
}

/// Whether a second brings a tenth of what the quota holds, or more.
fn turns_on_fractions(quota: &Quota) -> bool {
    let rate = quota.rate();
    rate.count() > 0
        && rate.count() as f64 / rate.period().as_secs_f64() >= quota.capacity() as f64 / 10.0
}

struct Outcome<'a> {
    stage: &'a Stage<'a>,
    position: usize,
    replayed: &'a Replayed<'a>,
    /// The clients that were refused, the hardest hit first.
    hit: Vec<(&'a Key, &'a Tally)>,
    is_uncertain: bool,
}

impl<'a> Outcome<'a> {
    fn of(stage: &'a Stage<'a>, position: usize, is_uncertain: bool) -> Self {
        let replayed = &stage.rules[position];
        let mut hit =
            Vec::from_iter(replayed.clients.iter().filter(|(_, tally)| tally.refused > 0));
        hit.sort_by_cached_key(|(key, tally)| (Reverse(tally.refused), key.to_bytes()));
        Self { stage, position, replayed, hit, is_uncertain }
    }

    fn lines(&self) -> Vec<String> {
        let (Replayed { rule, total, clients, delayed, unanswered, .. }, chart) =
            (self.replayed, &self.stage.chart);
        let quota = rule.quota().map(|quota| quota.to_string()).unwrap_or_default();
        let mut lines = vec![format!(
            "{}: {quota}{}",
            rule.name(),
            if rule.is_dry_run() { ", a dry run, played alone" } else { "" }
        )];
        let waits =
            if *delayed > 0 { format!(", {} made to wait", count(delayed)) } else { String::new() };
        lines.push(match total.matched {
            0 => "  no request matched".into(),
            matched => format!(
                "  {} matched, {} refused ({:.2}%){waits}; {} of {} hit",
                count(matched),
                count(total.refused),
                100.0 * total.refused as f64 / matched as f64,
                count(self.hit.len()),
                counted(clients.len(), "client"),
            ),
        });
        if self.replayed.refused_by_others > 0 {
            lines.push(format!(
                "  other rules refused {} more",
                count(self.replayed.refused_by_others)
            ));
        }
        if *unanswered > 0 {
            lines.push(format!(
                "  left out, since their lines lack the key: {}",
                counted(unanswered, "request")
            ));
        }
        if self.is_uncertain {
            lines.push("  uncertain: the log has whole seconds, so each second's requests count as one burst".into());
        }
        if let Some(start) = chart.start.filter(|_| total.refused > 0) {
            let most = chart.columns(self.position).into_iter().max().unwrap_or(0);
            let (start, width) = (moment(start), span(Duration::from_nanos(chart.width)));
            lines.push(format!("  {}", chart.drawn(self.position)));
            lines.push(format!(
                "  refusals from {start}, in steps of {width}; {} at most",
                count(most)
            ));
        }
        for (key, tally) in self.hit.iter().take(HARDEST_HIT) {
            let shown = String::from_iter(key.to_string().chars().take(100));
            lines.push(format!(
                "  {:>11} of {:<11} {shown}",
                count(tally.refused),
                count(tally.matched)
            ));
        }
        lines
    }

    fn json(&self) -> Value {
        let Replayed { rule, total, clients, delayed, unanswered, .. } = self.replayed;
        let client = |(key, tally): &(&Key, &Tally)| json!({ "key": key.to_string(), "encoded": key.encode(), "matched": tally.matched, "refused": tally.refused });
        json!({
            "matched": total.matched,
            "refused": total.refused,
            "refused_by_others": self.replayed.refused_by_others,
            "delayed": delayed,
            "left_out": unanswered,
            "keys": clients.len(),
            "keys_refused": self.hit.len(),
            "hardest_hit": Vec::from_iter(self.hit.iter().take(HARDEST_HIT).map(client)),
            "refused_over_time": self.stage.chart.columns(self.position),
            "dry_run": rule.is_dry_run(),
            "uncertain": self.is_uncertain,
        })
    }
}
