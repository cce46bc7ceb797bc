//! The least quotas that would have let a log's clients through.

mod peaks;
mod rule;

use std::array;

use indexmap::IndexMap;
use serde_json::{Map, json};
use tower_weir::{Key, config::RuleFinder};

use self::peaks::{PERIODS, Peaks};
use crate::{
    arguments::Suggest,
    log::{self, Entry, Player},
    needs::Needs,
    report::{Failure, Report, count, counted},
};

/// The name in JSON, the words, and one client in how many may be refused.
const SPREAD: [(&str, &str, usize); 5] = [
    ("half", "half of the clients", 2),
    ("one_in_10", "1 client in 10", 10),
    ("one_in_100", "1 client in 100", 100),
    ("one_in_1000", "1 client in 1,000", 1_000),
    ("none", "no client", usize::MAX),
];

/// Which of the periods the rule to paste has: the minute.
const PASTED: usize = 1;

struct Clients {
    finder: RuleFinder,
    needs: Needs,
    peaks: IndexMap<Key, Peaks, foldhash::fast::RandomState>,
    matched: u64,
    /// Requests whose clients are still to be looked up.
    read: Vec<(u64, Key)>,
}

impl Player for Clients {
    type Event = u32;

    fn read(&mut self, entry: Entry<'_>) {
        let (time, mut request) = (entry.time.nanos, self.needs.request(entry));
        if self.finder.rules_for(&request).next().is_some() {
            self.read.extend(self.finder.key(0, &mut request).map(|key| (time, key)));
        }
        self.needs.recycle(request);
    }

    fn take_events(&mut self, mut take: impl FnMut(u64, u32)) {
        for (time, key) in self.read.drain(..) {
            let client = self.peaks.entry(key);
            take(time, client.index() as u32);
            client.or_default();
            self.matched += 1;
        }
    }

    fn play(&mut self, events: &[(u64, u32)]) {
        events.iter().for_each(|(time, client)| self.peaks[*client as usize].note(*time));
    }
}

pub fn run(arguments: &Suggest) -> Result<Report, Failure> {
    let file = rule::file(arguments)?;
    let mut clients = Clients {
        finder: file.finder()?,
        needs: Needs::of(&file),
        peaks: IndexMap::default(),
        matched: 0,
        read: Vec::new(),
    };
    let summary = log::play(&arguments.logs, &clients.needs.headers.clone(), &mut clients)?;
    if clients.peaks.is_empty() {
        let requests = counted(summary.requests, "request");
        let none = || format!("none of {requests} has {}", rule::settings(arguments).join(", "));
        return Err(clients.needs.why_unanswered(0).unwrap_or_else(none).into());
    }

    let table = least_quotas(&clients.peaks);
    let mut lines = summary.lines();
    lines.push(format!(
        "{} matched, from {}",
        count(clients.matched),
        counted(clients.peaks.len(), "client")
    ));
    let row = |title: &str, cells: &[String]| {
        cells.iter().fold(format!("{title:<34}"), |row, it| format!("{row}{it:>14}"))
    };
    lines.extend([String::new(), "The least quota that refuses at most:".into()]);
    lines.extend(
        SPREAD.iter().zip(&table).map(|((_, words, _), quotas)| row(&format!("  {words}"), quotas)),
    );
    let busiest = clients.peaks.iter().max_by_key(|(_, peaks)| peaks.least[PASTED]).map(|it| it.0);
    let busiest =
        String::from_iter(busiest.map(Key::to_string).unwrap_or_default().chars().take(100));
    let may_be_a_proxy = arguments.key == ["ip"] && arguments.trusted_proxies.is_empty();
    let hint = if may_be_a_proxy { " If that is your proxy, give --trusted-proxy." } else { "" };
    lines.push(format!("The busiest client by the minute is {busiest}.{hint}"));
    lines.extend(clients.needs.note_on_proxies());
    if summary.has_whole_seconds {
        lines.push("The log has whole seconds, so the quotas by the second are uncertain.".into());
    }
    // A day's log ends a little short of a day.
    if let Some((period, _)) = PERIODS.iter().find(|(_, nanos)| summary.length() < nanos / 10 * 9) {
        lines.push(format!(
            "The log is shorter than 1 {period}, so quotas for that or longer may be too low."
        ));
    }
    lines.extend([
        String::new(),
        "For the file. Each quota is a token bucket, and leaves no room for growth:".into(),
    ]);
    let mut choices = Vec::from_iter(
        SPREAD.iter().zip(&table).rev().take(3).map(|(it, quotas)| (it.1, &quotas[PASTED])),
    );
    choices.dedup_by_key(|(_, quota)| *quota);
    let choices = choices.iter().enumerate().map(|(at, (whom, quota))| match at {
        0 => format!("quota = \"{quota}\" # refuses {whom}"),
        _ => format!("# quota = \"{quota}\" # refuses at most {whom}"),
    });
    lines.extend(rule::lines(arguments, choices));
    let by_period = |quotas: &[String]| {
        Map::from_iter(PERIODS.iter().zip(quotas).map(|(it, quota)| (it.0.into(), json!(quota))))
    };
    let quotas = Map::from_iter(
        SPREAD.iter().zip(&table).map(|(it, quotas)| (it.0.into(), by_period(quotas).into())),
    );
    let more = json!({ "matched": clients.matched, "keys": clients.peaks.len(), "busiest": busiest, "quotas": quotas, "whole_seconds": summary.has_whole_seconds });
    Ok(Report { lines, json: summary.json(more) })
}

/// A row for each of the spread, with a quota for each period. There is a client at least.
fn least_quotas<S>(clients: &IndexMap<Key, Peaks, S>) -> [[String; PERIODS.len()]; SPREAD.len()] {
    let in_order = array::from_fn::<_, { PERIODS.len() }, _>(|period| {
        let mut peaks = Vec::from_iter(clients.values().map(|it| it.least[period]));
        peaks.sort_unstable();
        peaks
    });
    SPREAD.map(|(.., one_in)| {
        let highest_admitted = clients.len() - 1 - clients.len() / one_in;
        array::from_fn(|period| {
            format!("{}/{}", in_order[period][highest_admitted], PERIODS[period].0)
        })
    })
}
