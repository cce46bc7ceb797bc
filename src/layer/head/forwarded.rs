//! The client's address behind proxies.
//!
//! Each proxy appends to the header, so only its right end can be believed. It is read from the
//! right and no further than needed. A parser that starts from the left, as the libraries for
//! `Forwarded` do, lets a client spoil the whole line with one stray quote, and so escape its limit.

use std::{iter, net::IpAddr, sync::Arc};

use http::{HeaderMap, HeaderName, header::FORWARDED};
use ipnet::{IpNet, Ipv4Net};

use crate::{
    error::Error,
    key::{DEFAULT_IPV6_PREFIX, Key},
};

/// The proxies in front of this service, and the one header in which they pass on the client's
/// address. It is for [`Head::forwarded_ip`](crate::Head::forwarded_ip).
///
/// ```
/// use tower_weir::{Rate, RateLimitLayer, TrustedProxies};
///
/// let proxies = TrustedProxies::new("x-forwarded-for", ["10.0.0.0/8", "::1"])?;
/// let layer = RateLimitLayer::new(Rate::per_second(10), move |req| req.forwarded_ip(&proxies));
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct TrustedProxies {
    header: HeaderName,
    networks: Arc<[IpNet]>,
    ipv6_prefix: u8,
}

impl TrustedProxies {
    /// `header` is the one that your proxy sets or appends to; a client controls all others.
    /// `Forwarded` is read as RFC 7239 says, and any other (`X-Forwarded-For`, `X-Real-IP`,
    /// `CF-Connecting-IP`) as a list of addresses. `networks` are addresses or CIDR blocks.
    ///
    /// # Errors
    ///
    /// If the header's name or a network cannot be read.
    pub fn new(
        header: impl AsRef<str>,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let header = header.as_ref();
        let header = HeaderName::try_from(header.trim()).map_err(|_| {
            Error::config(format!(
                "invalid header name {header:?}; use one such as X-Forwarded-For"
            ))
        })?;
        let networks = networks.into_iter().map(|text| network(text.as_ref()));
        Ok(Self {
            header,
            networks: networks.collect::<Result<_, _>>()?,
            ipv6_prefix: DEFAULT_IPV6_PREFIX,
        })
    }

    /// How many leading bits of a client's IPv6 address count: 64 unless told.
    #[must_use]
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        self.ipv6_prefix = bits;
        self
    }

    pub(super) fn client(&self, peer: IpAddr, headers: &HeaderMap) -> Key {
        let has_quotes = self.header == FORWARDED;
        let lines = headers.get_all(&self.header).into_iter().rev();
        let mut hops = lines
            .flat_map(|line| split_from_right(line.as_bytes(), b',', has_quotes))
            .map(|hop| if has_quotes { address(for_parameter(hop)?) } else { address(hop) });
        let mut nearest = peer.to_canonical();
        while self.networks.iter().any(|network| network.contains(&nearest))
            && let Some(Some(hop)) = hops.next()
        {
            nearest = hop.to_canonical();
        }
        Key::address(nearest, self.ipv6_prefix)
    }
}

fn network(text: &str) -> Result<IpNet, Error> {
    let trimmed = text.trim();
    let parsed = trimmed.parse().or_else(|_| trimmed.parse::<IpAddr>().map(IpNet::from));
    let network = parsed.map_err(|_| {
        Error::config(format!(
            "invalid network {text:?}; use an address or a CIDR block, such as 10.0.0.0/8"
        ))
    })?;
    // Addresses are compared in their IPv4 form, so a mapped block has to be in that form too.
    Ok(match (network, network.addr().to_canonical()) {
        (IpNet::V6(v6), IpAddr::V4(v4)) if v6.prefix_len() >= 96 => {
            Ipv4Net::new(v4, v6.prefix_len() - 96).map_or(network, IpNet::V4)
        }
        _ => network,
    })
}

/// The trimmed pieces between separators, last first. Empty ones are given too: a proxy that writes
/// nothing for a hop must not expose what the client wrote before it.
fn split_from_right(line: &[u8], separator: u8, has_quotes: bool) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(line);
    iter::from_fn(move || {
        let text = rest.take()?;
        let mut in_quotes = false;
        for index in (0..text.len()).rev() {
            if text[index] == b'"' && has_quotes {
                let backslashes = text[..index].iter().rev().take_while(|&&byte| byte == b'\\');
                in_quotes ^= backslashes.count() % 2 == 0;
            } else if text[index] == separator && !in_quotes {
                rest = Some(&text[..index]);
                return Some(text[index + 1..].trim_ascii());
            }
        }
        // With a quote left open there is no telling who wrote what.
        Some(if in_quotes { &[] } else { text.trim_ascii() })
    })
}

/// The one `for=` of an element of `Forwarded`.
fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    let mut values = split_from_right(element, b';', true).filter_map(|pair| {
        let (name, value) = pair.split_at_checked(4)?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    });
    values.next().filter(|_| values.next().is_none())
}

/// An address as proxies write it: bare, quoted, in brackets, with a port or with a zone.
fn address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok().or_else(|| decorated_address(text))
}

fn decorated_address(text: &str) -> Option<IpAddr> {
    let text = text.strip_prefix('"').and_then(|text| text.strip_suffix('"')).unwrap_or(text);
    let host = match (text.strip_prefix('['), text.split_once(':')) {
        (Some(bracketed), _) => {
            let (host, port) = bracketed.split_once(']')?;
            (port.is_empty() || port.starts_with(':')).then_some(host)?
        }
        (None, Some((v4, port))) if !port.contains(':') => v4,
        (None, _) => text,
    };
    host.split('%').next()?.parse().ok()
}
