//! Finding the keys that have a quota of their own or a block.
//!
//! There is no index, since earlier releases would not keep it. So each master is scanned in short
//! steps, and of each step only what is special is kept.

use std::{collections::HashSet, time::Duration};

use futures_util::future::join_all;
use redis::{Cmd, Value, cmd};

use super::{
    Server,
    format::{Family, MORE_SUFFIX},
    link::Scanner,
    script::{number, unreadable},
};
use crate::{
    error::{Error, ErrorKind},
    key::Key,
    name::Name,
};

/// Redis looks at so many keys in well under a millisecond.
const STEP: usize = 1_000;

/// The codes of entries in `:more`.
const BAR: u8 = 8;
const TEMPORARY: u8 = 13;

pub(super) async fn special_keys(
    server: &Server,
    family: Family,
    limiter: &Name,
    deadline: Duration,
) -> Result<Vec<Key>, Error> {
    let (start, scanners) =
        (server.namespace.start_of_keys(family, limiter), server.link.scanners(deadline).await?);
    let scans = join_all(scanners.iter().map(|it| scan(server, it, family, &start))).await;
    let (mut keys, mut failures) = (HashSet::new(), Vec::new());
    for scan in scans {
        match scan {
            Ok(found) => keys.extend(found),
            Err(error) if error.kind() == ErrorKind::Unavailable => failures.push(error),
            Err(error) => return Err(error),
        }
    }
    if let Some(error) = failures.first() {
        if failures.len() == scanners.len() {
            return Err(error.clone());
        }
        let (limiter, shards) = (limiter.as_str(), failures.len());
        tracing::warn!(target: "tower_weir", limiter, shards, %error, "the list of keys lacks those on shards that are down");
    }
    Ok(keys.into_iter().collect())
}

async fn scan(
    server: &Server,
    scanner: &Scanner,
    family: Family,
    start: &str,
) -> Result<HashSet<Key>, Error> {
    let pattern = start.chars().flat_map(|it| ['\\', it]).chain("*}:*".chars()).collect::<String>();
    let (mut keys, mut cursor) = (HashSet::new(), String::from("0"));
    let key_in = |name: &str, suffix: &str| {
        Key::decode(name.strip_prefix(start)?.strip_suffix(suffix)?.strip_suffix('}')?).ok()
    };
    loop {
        let mut step = cmd("SCAN");
        step.arg(&cursor).arg("MATCH").arg(&pattern).arg("COUNT").arg(STEP);
        let (next, names): (String, Vec<Vec<u8>>) =
            redis::from_redis_value(scanner.scan(step).await?).map_err(|_| unreadable())?;
        let names = names.iter().filter_map(|name| str::from_utf8(name).ok());
        keys.extend(names.clone().filter_map(|name| key_in(name, family.setting_suffix())));
        let with_more = Vec::from_iter(names.filter(|name| name.ends_with(MORE_SUFFIX)));
        let special = special_among(server, scanner, with_more).await?;
        keys.extend(special.into_iter().filter_map(|name| key_in(name, MORE_SUFFIX)));
        if next == "0" {
            return Ok(keys);
        }
        cursor = next;
    }
}

/// Those of the `:more` keys that hold a temporary value or a block. Most hold only a month's count or
/// a lockout.
async fn special_among<'a>(
    server: &Server,
    scanner: &Scanner,
    names: Vec<&'a str>,
) -> Result<Vec<&'a str>, Error> {
    if names.is_empty() {
        return Ok(names);
    }
    // One by one, since a cluster takes only one slot in a command.
    let read = |name: &&str| cmd("MGET").arg(name).take();
    let mut commands: Vec<Cmd> = names.iter().map(read).collect();
    commands.extend((!server.sends_time).then(|| cmd("TIME")));
    let replies = scanner.read(commands).await?;
    let now = match replies.get(names.len()) {
        None => server.clock.now().as_secs_f64(),
        Some(time) => seconds_of(time.as_ref()).ok_or_else(unreadable)?,
    };
    let is_special = |reply: &Option<Value>| match reply.as_ref().map(Value::as_sequence) {
        Some(Some([Value::BulkString(entries)])) => is_special_at(entries, now),
        Some(_) => false,
        // It is on its way to another shard. Its status will tell.
        None => true,
    };
    Ok(names.into_iter().zip(&replies).filter(|(_, it)| is_special(it)).map(|it| it.0).collect())
}

fn seconds_of(time: Option<&Value>) -> Option<f64> {
    let [seconds, micros] = time?.as_sequence()? else { return None };
    Some(number(seconds)? as f64 + number(micros)? as f64 / 1e6)
}

/// docs/redis-format.md has the layout of the entries.
fn is_special_at(mut entries: &[u8], now: f64) -> bool {
    let is_ahead = |time: Option<&[u8]>| match time.map(<[u8]>::as_chunks) {
        Some(([seconds, nanos], _)) => {
            f64::from_le_bytes(*seconds) + f64::from_le_bytes(*nanos) / 1e9 > now
        }
        _ => false,
    };
    while let Some([code, until @ .., length]) = entries.split_off(..18)
        && let Some(record) = entries.split_off(..usize::from(*length))
    {
        match *code {
            TEMPORARY if is_ahead(Some(until)) => return true,
            BAR if is_ahead(record.get(16..32)) => return true,
            _ => {}
        }
    }
    false
}
