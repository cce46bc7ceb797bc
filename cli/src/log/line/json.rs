//! JSON lines: Caddy's, and nginx's, whose fields are mostly named after its variables.

use std::borrow::Cow;

use http::{
    HeaderName, Method, Uri,
    header::{AUTHORIZATION, COOKIE, HOST},
};

use super::{
    entry::{Entry, Logged, NO_TIME, UNKNOWN_FORMAT, Unread, address, request, request_line},
    object::Object,
    time::Times,
};

/// In each list, the best comes first.
const TIME: [&str; 7] =
    ["msec", "ts", "time_iso8601", "time_local", "time", "timestamp", "@timestamp"];
const CLIENT: [&str; 5] = ["client_ip", "remote_addr", "remote_ip", "client", "ip"];
const TARGET: [&str; 4] = ["request_uri", "uri", "path", "url"];

pub(super) fn read<'a>(
    line: &[u8],
    wanted: &[HeaderName],
    values: &'a mut Vec<Logged>,
    times: &mut Times,
) -> Result<Entry<'a>, Unread> {
    // The strict one is several times as fast.
    let text = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Cow::from);
    let mended;
    let fields = match Object::parse(&text) {
        Some(fields) => fields,
        None => {
            mended = as_json(&text);
            Object::parse(&mended).ok_or(UNKNOWN_FORMAT)?
        }
    };
    let of_caddy = fields.object("request");
    let about_request = of_caddy.as_ref().unwrap_or(&fields);
    let (method, uri) = method_and_uri(about_request)?;
    let time =
        TIME.iter().find_map(|name| times.read(fields.text(name)?.as_bytes())).ok_or(NO_TIME)?;
    let took = fields.first(&[if of_caddy.is_some() { "duration" } else { "request_time" }]);
    let header = |name| match &of_caddy {
        Some(request) => caddy_header(request, name),
        None => nginx_header(&fields, name),
    };
    values.extend(wanted.iter().map(|name| Logged::of(header(name).as_deref().map(str::as_bytes))));
    let client = about_request.first(&CLIENT).and_then(|text| address(text.as_bytes()));
    Ok(Entry {
        time: time.less(took.as_deref().map(str::as_bytes)),
        client,
        method,
        uri,
        headers: values,
    })
}

/// Without `escape=json`, nginx writes a quote as `\x22`, and each byte of UTF-8 likewise.
fn as_json(line: &str) -> String {
    let mut parts = line.split("\\x");
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        match part.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte @ 0x80..) => bytes.extend([byte].iter().chain(&part.as_bytes()[2..])),
            _ => bytes.extend(b"\\u00".iter().chain(part.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into()
}

fn method_and_uri(fields: &Object<'_>) -> Result<(Method, Uri), Unread> {
    if let Some(line) = fields.first(&["request"]).filter(|line| line.contains(' ')) {
        return request_line(line.as_bytes());
    }
    let method = fields.first(&["request_method", "method"]).unwrap_or_default();
    let mut target =
        fields.first(&TARGET).or_else(|| fields.first(&["request"])).unwrap_or_default();
    if let Some(query) = fields.first(&["args", "query_string"]).filter(|_| !target.contains('?')) {
        target = format!("{target}?{query}").into();
    }
    request(method.as_bytes(), target.as_bytes())
}

fn nginx_header<'a>(fields: &Object<'a>, name: &HeaderName) -> Option<Cow<'a, str>> {
    let variable = name.as_str().replace('-', "_");
    fields.text(&format!("http_{variable}")).or_else(|| fields.text(&variable))
}

/// It logs all headers, but hides credentials unless told.
fn caddy_header<'a>(request: &Object<'a>, name: &HeaderName) -> Option<Cow<'a, str>> {
    if name == HOST {
        return request.text("host");
    }
    let headers = request.object("headers")?;
    let Some(logged) = headers.names().find(|it| it.eq_ignore_ascii_case(name.as_str())) else {
        return Some("".into());
    };
    let is_hidden =
        |value: &str| [AUTHORIZATION, COOKIE].contains(name) && matches!(value, "" | "REDACTED");
    headers.text(logged).filter(|value| !is_hidden(value))
}
