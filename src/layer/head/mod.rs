//! The view of a request that key closures get.

mod cookie;
mod forwarded;
#[cfg(feature = "axum")]
mod routing;

use std::{
    cell::Cell,
    fmt,
    net::{IpAddr, SocketAddr},
    ops::Deref,
};

pub use forwarded::TrustedProxies;
use http::{
    header::{AsHeaderName, HOST},
    request::Parts,
    uri::Authority,
};

use crate::key::{DEFAULT_IPV6_PREFIX, Key};

/// A read-only view of a request without its body, for finding its key. It derefs to
/// [`http::request::Parts`]. An empty value counts as missing.
///
/// ```
/// use tower_weir::{Rate, RateLimitLayer};
///
/// #[derive(Clone)]
/// struct User { id: u64 }
///
/// let rate = Rate::per_second(10);
/// RateLimitLayer::new(rate, |req| req.header("user-id").or_else(|| req.client_ip()));
/// RateLimitLayer::new(rate, |req| req.query("sku_id")?.parse::<u64>());
/// RateLimitLayer::new(rate, |req| req.host().zip(req.cookie("session")));
/// RateLimitLayer::new(rate, |req| req.extensions.get::<User>().map(|user| user.id));
/// ```
pub struct Head {
    pub(super) parts: Parts,
    /// A closure asked for something that the server was not set up to give.
    pub(super) mistake: Cell<Option<Mistake>>,
    /// A closure asked for a path parameter that this route does not have.
    pub(super) lacks_path_param: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Mistake {
    NoPeerAddress,
    #[cfg(feature = "axum")]
    OutsideRouter,
}

impl Mistake {
    /// Safe inside a JSON string and a header as it stands.
    pub(super) fn fix(self) -> &'static str {
        match self {
            Self::NoPeerAddress => {
                "the client's address is unknown; serve the router with \
                 into_make_service_with_connect_info::<SocketAddr>(), add a MockConnectInfo layer \
                 outside this one in tests, or put a SocketAddr in the request's extensions"
            }
            #[cfg(feature = "axum")]
            Self::OutsideRouter => {
                "path parameters and routes are known only inside the router; add this layer with \
                 Router::layer or route_layer, not around the router"
            }
        }
    }
}

impl Head {
    /// The first header of this name, in any letter case.
    #[inline]
    pub fn header(&self, name: impl AsHeaderName) -> Option<Key> {
        non_empty(self.headers.get(name)?.as_bytes())
    }

    /// The last query parameter of this name, decoded, which is the one that a handler's map gets.
    pub fn query(&self, name: &str) -> Option<Key> {
        let pairs = form_urlencoded::parse(self.uri.query()?.as_bytes());
        non_empty(pairs.filter(|(found, _)| found == name).last()?.1.as_bytes())
    }

    /// The last cookie of this name, decoded, which is the one that a handler's cookie jar gets.
    pub fn cookie(&self, name: &str) -> Option<Key> {
        non_empty(&cookie::last(&self.headers, name)?)
    }

    /// The host that the request is for, in lower case, without a port or a final dot.
    pub fn host(&self) -> Option<Key> {
        let authority = match self.uri.authority() {
            Some(authority) => authority.clone(),
            None => Authority::try_from(self.headers.get(HOST)?.as_bytes()).ok()?,
        };
        non_empty(authority.host().trim_end_matches('.').to_ascii_lowercase().as_bytes())
    }

    /// The address of the connection's other end. The first 64 bits of an IPv6 address count.
    /// Behind a proxy that is the proxy: use [`forwarded_ip`](Self::forwarded_ip) there.
    ///
    /// It reads axum's `ConnectInfo` or `MockConnectInfo`, or a [`SocketAddr`] extension. With none
    /// of them the request gets a 500 that names the fix.
    #[inline(always)]
    pub fn client_ip(&self) -> Option<Key> {
        self.client_ip_with_prefix(DEFAULT_IPV6_PREFIX)
    }

    /// [`client_ip`](Self::client_ip), where the first `ipv6_prefix` bits of an IPv6 address count.
    #[inline(always)]
    pub fn client_ip_with_prefix(&self, ipv6_prefix: u8) -> Option<Key> {
        // Apart, or an IPv4 address is taken to bytes and put together again.
        Some(match self.peer()? {
            SocketAddr::V4(peer) => Key::address(IpAddr::V4(*peer.ip()), ipv6_prefix),
            SocketAddr::V6(peer) => Key::address(IpAddr::V6(*peer.ip()), ipv6_prefix),
        })
    }

    /// The address of the client behind `proxies`: the rightmost one in their header that is not
    /// one of them. The header is ignored unless the connection comes from one of them, and where
    /// it cannot be read, the nearest trusted hop counts.
    ///
    /// It needs the same set-up as [`client_ip`](Self::client_ip).
    pub fn forwarded_ip(&self, proxies: &TrustedProxies) -> Option<Key> {
        Some(proxies.client(self.peer()?.ip(), &self.headers))
    }

    #[inline(always)]
    fn peer(&self) -> Option<&SocketAddr> {
        #[cfg(feature = "axum")]
        if let Some(address) = routing::connect_info(&self.extensions) {
            return Some(address);
        }
        let address = self.extensions.get::<SocketAddr>();
        if address.is_none() {
            self.mistake.set(Some(Mistake::NoPeerAddress));
        }
        address
    }
}

#[inline]
fn non_empty(bytes: &[u8]) -> Option<Key> {
    (!bytes.is_empty()).then(|| bytes.into())
}

/// For testing a key closure on its own.
impl From<Parts> for Head {
    #[inline]
    fn from(parts: Parts) -> Self {
        Self { parts, mistake: Cell::new(None), lacks_path_param: false }
    }
}

impl Deref for Head {
    type Target = Parts;

    #[inline]
    fn deref(&self) -> &Parts {
        &self.parts
    }
}

impl fmt::Debug for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts.fmt(f)
    }
}
