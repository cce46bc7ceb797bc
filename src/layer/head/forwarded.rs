//! The addresses in a header that proxies write.
//!
//! Each proxy appends to the header, so only its right end can be believed. It is read from the
//! right and no further than needed. A parser that starts from the left, as the libraries for
//! `Forwarded` do, lets a client spoil the whole line with one stray quote, and so escape its limit.

use std::{iter, net::IpAddr};

use http::{HeaderMap, HeaderName, header::FORWARDED};

use super::address::Address;

#[derive(Clone, Debug)]
pub(super) struct ForwardedHeader {
    pub(super) name: HeaderName,
    syntax: Syntax,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Syntax {
    List,
    Rfc7239,
    /// With no brackets, so `2001:db8::7:443` is not the address that it looks like.
    EndsInPort,
}

impl ForwardedHeader {
    pub(super) fn new(name: HeaderName) -> Self {
        let syntax = match name.as_str() {
            _ if name == FORWARDED => Syntax::Rfc7239,
            "cloudfront-viewer-address" => Syntax::EndsInPort,
            _ => Syntax::List,
        };
        Self { name, syntax }
    }

    /// The nearest hop first, and `None` for one that cannot be read.
    #[inline]
    pub(super) fn hops(&self, headers: &HeaderMap) -> impl Iterator<Item = Option<Address>> {
        let syntax = self.syntax;
        let lines = headers.get_all(&self.name).into_iter().rev();
        lines
            .flat_map(move |line| {
                split_from_right(line.as_bytes(), b',', syntax == Syntax::Rfc7239)
            })
            .map(move |hop| syntax.read(hop))
    }
}

impl Syntax {
    #[inline]
    fn read(self, hop: &[u8]) -> Option<Address> {
        let hop = if self == Self::Rfc7239 { for_parameter(hop)? } else { hop };
        let text = str::from_utf8(hop).ok()?;
        match self {
            Self::EndsInPort if let Some(address) = before_port(text) => {
                Some(Address::new(address))
            }
            _ if let Ok(address) = text.parse() => Some(Address::new(address)),
            _ => decorated_address(text).map(Address::new),
        }
    }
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
    host.split('%').next()?.parse().ok().or_else(|| before_port(text))
}

fn before_port(text: &str) -> Option<IpAddr> {
    let (host, port) = text.rsplit_once(':')?;
    port.parse::<u16>().ok().and(host.parse().ok())
}
