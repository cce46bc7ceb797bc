//! Requests as a service would have seen them.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderName, HeaderValue, Request, header::FORWARDED, request::Parts};

pub fn blank() -> Parts {
    Request::new(()).into_parts().0
}

/// With proxies, the `client` is also added to their `header`, as the nearest of them would have done.
pub fn set_client(request: &mut Parts, client: Option<IpAddr>, header: Option<&HeaderName>) {
    let Some(client) = client else { return request.extensions.clear() };
    let peer = SocketAddr::new(client, 0);
    *request.extensions.get_or_insert(peer) = peer;
    if let Some(header) = header {
        let hop = if header == FORWARDED { format!("for=\"{peer}\"") } else { client.to_string() };
        request.headers.append(header, HeaderValue::try_from(hop).expect("an address"));
    }
}
