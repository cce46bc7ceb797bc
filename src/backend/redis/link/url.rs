//! A URL, for any topology. No message here repeats any of it, since a URL that is wrong may have
//! its password anywhere.

use std::sync::Arc;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use redis::{Client, IntoConnectionInfo};

use super::{Certificates, Topology, cluster::Cluster, node, sentinel::Sentinels};
use crate::error::Error;

const SENTINEL_PORT: u16 = 26_379;

/// People paste passwords as they are. Only a `%` has to be escaped by hand.
const ENDS_A_PASSWORD: &AsciiSet = &CONTROLS.add(b'/').add(b'?').add(b'#').add(b'@').add(b'\\');

pub(super) fn topology(url: &str, certificates: &Certificates) -> Result<Topology, Error> {
    parse(url.trim(), certificates).map_err(|reason| {
        Error::config(format!(
            "invalid Redis URL: {reason}; use redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], \
             redis+sentinel://HOST[,HOST]/MASTER or redis+cluster://HOST[,HOST], with rediss for TLS"
        ))
    })
}

fn parse(url: &str, certificates: &Certificates) -> Result<Topology, String> {
    let client = |url: &str| {
        let client = url.into_connection_info().and_then(|info| node::client(info, certificates));
        client.map_err(|error| error.to_string())
    };
    let (scheme, rest) = url.split_once("://").ok_or("it has no scheme")?;
    let scheme = scheme.to_ascii_lowercase();
    let (transport, kind) = scheme.split_once('+').unwrap_or((&scheme, ""));
    match transport {
        _ if transport == "unix" || kind == "unix" => return client(url).map(Topology::Single),
        "rediss" if cfg!(not(feature = "redis-tls")) => {
            return Err("TLS needs the feature \"redis-tls\" of tower-weir".into());
        }
        "redis" | "rediss" => {}
        _ => return Err("its scheme is unknown".into()),
    }
    let (login, rest) = match rest.rsplit_once('@') {
        Some((login, rest)) => (format!("{}@", utf8_percent_encode(login, ENDS_A_PASSWORD)), rest),
        None => (String::new(), rest),
    };
    let (hosts, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let node =
        |host: &str, tail: &str| client(&format!("{transport}://{login}{}{tail}", host.trim()));
    match kind {
        "" if hosts.contains(',') => {
            Err("it has several hosts, but is not for a cluster or Sentinel".into())
        }
        "" => node(hosts, tail).map(Topology::Single),
        "cluster" => {
            let seeds = hosts.split(',').map(|host| node(host, tail)).collect::<Result<_, _>>()?;
            Ok(Topology::Cluster(Cluster::new(seeds, certificates.clone())))
        }
        "sentinel" => {
            let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
            let path = path.trim_start_matches('/');
            let (name, database) = path.split_once('/').unwrap_or((path, ""));
            if name.is_empty() {
                return Err("it does not name the master".into());
            }
            let sentinel = |host: &str| {
                let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
                let port = if has_port { String::new() } else { format!(":{SENTINEL_PORT}") };
                with_login(&client(&format!("{transport}://{}{port}", host.trim()))?, query)
            };
            Ok(Topology::Sentinel(Arc::new(Sentinels {
                clients: hosts.split(',').map(sentinel).collect::<Result<_, _>>()?,
                master_name: percent_decode_str(name).decode_utf8_lossy().into(),
                master_model: node("master", &format!("/{database}"))?,
            })))
        }
        _ => Err("its scheme is unknown".into()),
    }
}

/// Sentinels have credentials of their own, which the query holds.
fn with_login(sentinel: &Client, query: &str) -> Result<Client, String> {
    let info = sentinel.get_connection_info().clone();
    let mut settings = info.redis_settings().clone();
    for (name, value) in query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
    {
        let value = percent_decode_str(value).decode_utf8_lossy();
        settings = match name {
            "sentinel_username" => settings.set_username(value),
            "sentinel_password" => settings.set_password(value),
            _ => {
                return Err(
                    "its query may hold only sentinel_username and sentinel_password".into()
                );
            }
        };
    }
    Client::open(info.set_redis_settings(settings)).map_err(|error| error.to_string())
}
