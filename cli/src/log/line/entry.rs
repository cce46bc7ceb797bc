//! What a line tells of a request.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, Method, Uri};

use super::time::Time;

/// Why a line is skipped. It goes on from "a line which".
pub type Unread = &'static str;

pub(super) const UNKNOWN_FORMAT: Unread = "is in no known format";
pub(super) const NO_TIME: Unread = "has no time that can be read";
const NO_REQUEST: Unread = "holds no request";

pub struct Entry<'a> {
    pub time: Time,
    /// `None` for a host's name or a unix socket.
    pub client: Option<IpAddr>,
    pub method: Method,
    pub uri: Uri,
    /// One for each that is wanted.
    pub headers: &'a [Logged],
}

pub enum Logged {
    /// The log does not tell whether the request had it.
    Unknown,
    Absent,
    Value(HeaderValue),
}

impl Logged {
    pub(super) fn of(value: Option<&[u8]>) -> Self {
        match value {
            None => Self::Unknown,
            Some(b"" | b"-") => Self::Absent,
            Some(value) => HeaderValue::from_bytes(value).map_or(Self::Absent, Self::Value),
        }
    }
}

/// With or without a port.
pub(super) fn address(word: &[u8]) -> Option<IpAddr> {
    let word = str::from_utf8(word.strip_suffix(b",").unwrap_or(word)).ok()?;
    word.parse().ok().or_else(|| word.parse::<SocketAddr>().ok().map(|it| it.ip()))
}

/// `GET /path HTTP/1.1`. A server also logs a handshake of TLS or a bare connection there.
pub(super) fn request_line(line: &[u8]) -> Result<(Method, Uri), Unread> {
    let (method, rest) = first_word(line).ok_or(NO_REQUEST)?;
    match first_word(rest) {
        None => request(method, rest),
        Some((target, version)) if version.starts_with(b"HTTP/") && !version.contains(&b' ') => {
            request(method, target)
        }
        Some(_) => Err(NO_REQUEST),
    }
}

/// And what follows its space.
pub(super) fn first_word(text: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(b' ', text).map(|end| (&text[..end], &text[end + 1..]))
}

pub(super) fn request(method: &[u8], target: &[u8]) -> Result<(Method, Uri), Unread> {
    let is_method =
        |method: &Method| method.as_str().bytes().all(|it| it.is_ascii_alphabetic() || it == b'-');
    let method = Method::from_bytes(method).ok().filter(is_method).ok_or(NO_REQUEST)?;
    let is_target = |uri: &Uri| !uri.path().is_empty() || method == Method::CONNECT;
    let uri = Uri::try_from(target).ok().filter(is_target).ok_or(NO_REQUEST)?;
    Ok((method, uri))
}
