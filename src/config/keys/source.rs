//! Where a key comes from, as a file says it.

use std::fmt;

use http::HeaderName;

use crate::key::Key;

const ACCEPTED: &str = "use ip, header:NAME, query:NAME, cookie:NAME, param:NAME, bearer, host, \
                        path, all or the name of a closure, and a list for several";

#[derive(Clone, PartialEq)]
pub(in crate::config) struct KeySource {
    pub(in crate::config) origin: Origin,
    pub(in crate::config) is_number: bool,
}

#[derive(Clone, PartialEq)]
pub(in crate::config) enum Origin {
    Ip,
    Header(HeaderName),
    Query(String),
    Cookie(String),
    Param(String),
    Bearer,
    Host,
    Path,
    All,
    Closure(String),
}

impl KeySource {
    pub(in crate::config) fn parse(text: &str) -> Result<Self, String> {
        let words = Vec::from_iter(text.split_whitespace());
        let is = |word: &str, known| word.eq_ignore_ascii_case(known);
        let (words, is_number) = match &words[..] {
            [source @ .., one, other] if is(one, "as") && is(other, "number") => (source, true),
            all => (all, false),
        };
        let origin = Origin::parse(&words.join(" "))?;
        if is_number && matches!(origin, Origin::Ip | Origin::Host | Origin::Path | Origin::All) {
            return Err("is never a number; leave \"as number\" out".into());
        }
        Ok(Self { origin, is_number })
    }

    /// The key of a request in which this source has `value`.
    pub(in crate::config) fn key_for(&self, value: &str) -> Result<Key, &'static str> {
        match self.origin {
            _ if value.is_empty() => Err("is empty, which counts as no key"),
            _ if self.is_number => as_number(&value.into()).ok_or("is not a whole number"),
            Origin::Ip => Key::decode(&format!("ip={}", value.trim_start_matches("ip=")))
                .map_err(|_| "is not an address"),
            Origin::Host => Ok(value.trim_end_matches('.').to_ascii_lowercase().into()),
            _ => Ok(value.into()),
        }
    }
}

#[inline]
pub(super) fn as_number(key: &Key) -> Option<Key> {
    // Nearly all fit in the first, which is much quicker to write.
    key.parse::<u64>().map(Key::from).or_else(|| key.parse::<i128>().map(Key::from))
}

impl Origin {
    pub(in crate::config) fn parse(text: &str) -> Result<Self, String> {
        let (kind, name) = match text.split_once(':') {
            Some((kind, name)) => (kind.trim_end(), Some(name.trim_start())),
            None => (text, None),
        };
        let is_word = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
        let is_name = |name: &str| !name.is_empty() && !name.contains([' ', ',']);
        Ok(match (kind.to_ascii_lowercase().as_str(), name) {
            ("ip", None) => Self::Ip,
            ("bearer", None) => Self::Bearer,
            ("host", None) => Self::Host,
            ("path", None) => Self::Path,
            ("all", None) => Self::All,
            ("header", Some(name)) if let Ok(name) = name.parse() => Self::Header(name),
            ("query", Some(name)) if is_name(name) => Self::Query(name.into()),
            ("cookie", Some(name)) if is_name(name) => Self::Cookie(name.into()),
            ("param", Some(name)) if is_name(name) => Self::Param(name.into()),
            (kind @ ("header" | "query" | "cookie" | "param"), _) => {
                return Err(format!("needs one name, as in {kind}:id or \"{kind}:id as number\""));
            }
            (_, None) if !text.is_empty() && text.chars().all(is_word) => {
                Self::Closure(text.into())
            }
            _ => return Err(format!("is unknown; {ACCEPTED}")),
        })
    }
}

impl fmt::Display for KeySource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.origin, if self.is_number { " as number" } else { "" })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Origin::Ip => f.write_str("ip"),
            Origin::Header(name) => write!(f, "header:{name}"),
            Origin::Query(name) => write!(f, "query:{name}"),
            Origin::Cookie(name) => write!(f, "cookie:{name}"),
            Origin::Param(name) => write!(f, "param:{name}"),
            Origin::Bearer => f.write_str("bearer"),
            Origin::Host => f.write_str("host"),
            Origin::Path => f.write_str("path"),
            Origin::All => f.write_str("all"),
            Origin::Closure(name) => f.write_str(name),
        }
    }
}
