//! Refusals for gRPC clients, which read a status from headers and expect HTTP 200.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, header::CONTENT_TYPE};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{body::OwnBody, head::Head, numbers::read_number};

pub(super) const STATUS: HeaderName = HeaderName::from_static("grpc-status");
const MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const PUSHBACK: HeaderName = HeaderName::from_static("grpc-retry-pushback-ms");
const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Clone, Copy)]
pub(super) enum Code {
    DeadlineExceeded = 4,
    ResourceExhausted = 8,
    Internal = 13,
    Unavailable = 14,
}

/// The content type of a gRPC or gRPC-Web request.
pub(super) fn content_type(head: &Head) -> Option<&HeaderValue> {
    const GRPC: &[u8] = b"application/grpc";
    let value = head.headers.get(CONTENT_TYPE)?;
    let (start, rest) = value.as_bytes().split_at_checked(GRPC.len())?;
    let is_grpc = start.eq_ignore_ascii_case(GRPC) && matches!(rest, [] | [b'+' | b';' | b'-', ..]);
    is_grpc.then_some(value)
}

/// The status in a response's head, which only one that failed at once has.
pub(super) fn status(headers: &HeaderMap) -> Option<u64> {
    read_number(headers, &STATUS)
}

/// gRPC's equals of 503 and 504.
pub(super) fn means_overload(status: u64) -> bool {
    [Code::Unavailable as u64, Code::DeadlineExceeded as u64].contains(&status)
}

/// A "trailers-only" response: the status is in the headers and there is no body.
pub(super) fn response(
    content_type: &HeaderValue,
    code: Code,
    message: &str,
    retry_after: Option<Duration>,
) -> Response<OwnBody> {
    let mut response = Response::new(OwnBody::Whole(Bytes::new()));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, content_type.clone());
    headers.insert(STATUS, (code as u16).into());
    if let Ok(message) = utf8_percent_encode(message, ESCAPED).to_string().try_into() {
        headers.insert(MESSAGE, message);
    }
    // A negative one tells clients not to retry.
    headers.insert(PUSHBACK, retry_after.map_or(-1, millis).into());
    response
}

/// Makes a pushback last for `wait` at least, unless it says not to retry.
pub(super) fn raise_pushback(headers: &mut HeaderMap, wait: Duration) {
    let least = u64::from(millis(wait).unsigned_abs());
    if read_number(headers, &PUSHBACK).is_some_and(|pushback| pushback < least) {
        headers.insert(PUSHBACK, least.into());
    }
}

/// Clients read a pushback as a 32-bit number.
fn millis(wait: Duration) -> i32 {
    i32::try_from(wait.as_nanos().div_ceil(1_000_000)).unwrap_or(i32::MAX)
}
