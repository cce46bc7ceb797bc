//! What the targets for headers share.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderValue, Request};
use tower_weir::Head;

/// A request from `peer` with one `header` for each line of `text`. Lines that no HTTP server would
/// pass on are left out.
pub fn request(peer: IpAddr, header: &str, text: &[u8]) -> Head {
    let lines = text.split(|&byte| byte == b'\n');
    let values = lines.filter_map(|line| HeaderValue::from_bytes(line).ok());
    let request = Request::builder().extension(SocketAddr::new(peer, 443));
    let request = values.fold(request, |request, value| request.header(header, value));
    request.body(()).expect("the header's name is valid").into_parts().0.into()
}

/// `text` without the bytes that would get one of its lines left out.
pub fn sendable(text: &[u8]) -> Vec<u8> {
    let is_sendable = |byte: &u8| !byte.is_ascii_control() || b"\t\n".contains(byte);
    text.iter().copied().filter(is_sendable).collect()
}
