//! Reading which requests a rule is for, which are exempt, and where their address comes from.

use std::collections::BTreeSet;

use http::Method;
use ipnet::IpNet;

use super::{
    setting::{Setting, Settings},
    text::Fault,
};
use crate::{
    config::matching::{Exempt, Pattern, Scope},
    layer::head::{TrustedProxies, network},
};

/// Any other is more likely a slip, and its rule would match nothing.
const METHODS: [&str; 20] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "CONNECT",
    "TRACE",
    "QUERY",
    "PURGE",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
    "REPORT",
    "SEARCH",
];

pub(super) fn scope(rule: &Settings<'_>) -> Result<Scope, Fault> {
    let scope = Scope {
        paths: rule.read("path", patterns)?.unwrap_or_default(),
        except: rule.read("except", patterns)?.unwrap_or_default(),
        methods: rule.read("method", methods)?.unwrap_or_default(),
        addresses: rule.read("address", networks)?.unwrap_or_default(),
    };
    let excepted = BTreeSet::from_iter(scope.except.iter().map(|it| &it.shape));
    match (scope.paths.iter().find(|path| excepted.contains(&path.shape)), rule.get("except")) {
        (Some(path), Some(except)) => Err(except
            .fault(format!("`except` takes all of the path {path} out; remove one of the two"))),
        _ => Ok(scope),
    }
}

pub(super) fn exempt(table: Setting<'_>) -> Result<Exempt, Fault> {
    let exempt =
        Settings::new(table.table("a table [exempt]")?, "in [exempt]", &["path", "address"])?;
    Ok(Exempt {
        paths: exempt.read("path", patterns)?.unwrap_or_default(),
        addresses: exempt.read("address", networks)?.unwrap_or_default(),
    })
}

/// Also gives them as text.
pub(super) fn proxies(table: Setting<'_>) -> Result<(TrustedProxies, String), Fault> {
    const HEADER: &str = "the one that your proxy sets, such as \"x-forwarded-for\"";
    let known = ["header", "trusted", "hops"];
    let proxies = Settings::new(table.table("a table [proxies]")?, "in [proxies]", &known)?;
    let lacks_header = || table.fault(format!("[proxies] lacks a `header`; use {HEADER}"));
    let header = proxies.get("header").ok_or_else(lacks_header)?;
    let name = header.text(HEADER)?.to_ascii_lowercase();
    let (made, trust) = match (proxies.read("trusted", networks)?, proxies.get("hops")) {
        (Some(trusted), None) => (
            TrustedProxies::new(&name, trusted.iter().map(IpNet::to_string)),
            format!("{trusted:?}"),
        ),
        (None, Some(hops)) => match hops.count("the number of proxies, such as 1")? {
            0 => {
                return Err(hops.fault("`hops` cannot be 0; use 1 or more, or leave [proxies] out"));
            }
            hops => (TrustedProxies::by_hops(&name, hops), format!("{hops} hops")),
        },
        (_, hops) => {
            let fix = "[proxies] needs one of two: trusted = [\"10.0.0.0/8\"], or hops = 1";
            return Err(hops.unwrap_or(table).fault(fix));
        }
    };
    Ok((made.map_err(|error| header.fault(error.to_string()))?, format!("{name} from {trust}")))
}

fn patterns(setting: Setting<'_>) -> Result<Vec<Pattern>, Fault> {
    const EXAMPLE: &str = "a path such as \"/api/{*rest}\", or a list of them";
    setting.each(EXAMPLE, |path| path.called("path").parse(EXAMPLE, Pattern::parse))
}

fn methods(setting: Setting<'_>) -> Result<Vec<Method>, Fault> {
    const EXAMPLE: &str = "\"POST\", or a list such as [\"PUT\", \"DELETE\"]";
    let method = |text: &str| {
        let known = METHODS.iter().find(|known| known.eq_ignore_ascii_case(text));
        known.and_then(|it| it.parse().ok()).ok_or_else(|| {
            format!(
                "is unknown; use {} or a list of them, or leave it out for all",
                METHODS.join(", ")
            )
        })
    };
    setting.each(EXAMPLE, |it| it.parse(EXAMPLE, method))
}

fn networks(setting: Setting<'_>) -> Result<Vec<IpNet>, Fault> {
    const EXAMPLE: &str = "an address or a network such as \"10.0.0.0/8\", or a list of them";
    let read = |text| match network(text) {
        Ok(it) if it == it.trunc() => Ok(it),
        Ok(it) => Err(format!(
            "may mean one address or its network; write {} or {}",
            it.addr(),
            it.trunc()
        )),
        Err(_) => Err(format!("cannot be read; use {EXAMPLE}")),
    };
    setting.each(EXAMPLE, |it| it.called("address").parse(EXAMPLE, read))
}
