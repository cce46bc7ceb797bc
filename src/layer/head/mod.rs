//! The view of a request that key closures get.

mod address;
mod cookie;
mod forwarded;
mod mistake;
mod proxies;
#[cfg(feature = "axum")]
mod routing;
mod stand_in;

use std::{
    borrow::Cow,
    cell::Cell,
    fmt,
    net::{IpAddr, SocketAddr},
    ops::Deref,
};

use http::{
    header::{AUTHORIZATION, AsHeaderName, HOST},
    request::Parts,
    uri::Authority,
};
pub(super) use mistake::Mistake;
use percent_encoding::percent_decode_str;
pub use proxies::TrustedProxies;
#[cfg(feature = "config")]
pub(crate) use proxies::network;

use self::{address::Address, stand_in::StandIns};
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
///
/// A key cannot borrow from the request, so make a [`Key`] of borrowed text inside the closure. A
/// function in its place takes `&mut Head`. It cannot be async: look things up in a middleware
/// further out, and read its result from the extensions.
///
/// ```
/// use tower_weir::{Head, Key, Rate, RateLimitLayer};
///
/// # #[derive(Clone)] struct User { name: String }
/// fn by_name(req: &mut Head) -> Option<Key> {
///     Some(Key::from(&req.extensions.get::<User>()?.name))
/// }
/// RateLimitLayer::new(Rate::per_second(10), by_name);
/// ```
pub struct Head {
    pub(super) parts: Parts,
    /// A closure asked for something that the server was not set up to give.
    pub(super) mistake: Cell<Option<Mistake>>,
    /// A closure asked for a path parameter that this route does not have.
    pub(super) lacks_path_param: bool,
    /// A closure asked for what only a route gives, and none has matched.
    pub(super) lacks_route: bool,
    /// That left some rule without its key.
    pub(super) is_unrouted: bool,
    stand_ins: StandIns,
    /// How often a closure that is asked again has read the request since it missed a parameter.
    reads: Cell<u8>,
}

impl Head {
    /// The first header of this name, in any letter case.
    #[inline]
    pub fn header(&self, name: impl AsHeaderName) -> Option<Key> {
        if self.has_stand_ins() {
            return self.stand_in();
        }
        non_empty(self.parts.headers.get(name)?.as_bytes())
    }

    /// The token of `Authorization: Bearer TOKEN`, however the scheme and the space are written.
    pub fn bearer(&self) -> Option<Key> {
        if self.has_stand_ins() {
            return self.stand_in();
        }
        let value = self.parts.headers.get(AUTHORIZATION)?.as_bytes().trim_ascii();
        let (scheme, token) = value.split_at(value.iter().position(u8::is_ascii_whitespace)?);
        non_empty(token.trim_ascii()).filter(|_| scheme.eq_ignore_ascii_case(b"bearer"))
    }

    /// The path, percent-decoded and without the query. Inside a nested router it lacks the prefix.
    pub fn path(&self) -> Option<Key> {
        non_empty(&Cow::from(percent_decode_str(self.parts.uri.path())))
    }

    /// The last query parameter of this name, decoded, which is the one that a handler's map gets.
    pub fn query(&self, name: &str) -> Option<Key> {
        if self.has_stand_ins() {
            return self.stand_in();
        }
        let pairs = form_urlencoded::parse(self.parts.uri.query()?.as_bytes());
        non_empty(pairs.filter(|(found, _)| found == name).last()?.1.as_bytes())
    }

    /// The last cookie of this name, decoded, which is the one that a handler's cookie jar gets.
    pub fn cookie(&self, name: &str) -> Option<Key> {
        if self.has_stand_ins() {
            return self.stand_in();
        }
        non_empty(&cookie::last(&self.parts.headers, name)?)
    }

    /// The host that the request is for, in lower case, without a port or a final dot.
    pub fn host(&self) -> Option<Key> {
        self.named_host().or_else(|| self.stand_in())
    }

    fn named_host(&self) -> Option<Key> {
        let authority = match self.parts.uri.authority() {
            Some(authority) => authority.clone(),
            None => Authority::try_from(self.parts.headers.get(HOST)?.as_bytes()).ok()?,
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

    /// The whole address that [`client_ip`](Self::client_ip) makes its key from, for allow lists
    /// and logs. It needs the same set-up. `::ffff:192.0.2.1` is given as `192.0.2.1`.
    pub fn client_addr(&self) -> Option<IpAddr> {
        Some(self.peer()?.ip().to_canonical())
    }

    /// The address of the client behind `proxies`: the rightmost one in their header that is not
    /// one of them. The header is ignored unless the connection comes from one of them, and where
    /// it cannot be read, the nearest trusted hop counts.
    ///
    /// It needs the same set-up as [`client_ip`](Self::client_ip), unless the proxies are trusted
    /// [by hops](TrustedProxies::by_hops).
    #[inline]
    pub fn forwarded_ip(&self, proxies: &TrustedProxies) -> Option<Key> {
        let Some(address) = self.forwarded_addr(proxies) else { return self.stand_in() };
        Some(Key::address(address, proxies.ipv6_prefix))
    }

    /// The whole address that [`forwarded_ip`](Self::forwarded_ip) makes its key from, for allow
    /// lists and logs.
    #[inline]
    pub fn forwarded_addr(&self, proxies: &TrustedProxies) -> Option<IpAddr> {
        let peer = if proxies.needs_peer() { self.peer() } else { self.peer_if_any() };
        let peer = peer.map(|peer| Address::new(peer.ip()));
        proxies.client(peer, &self.parts.headers).map(Address::to_ip)
    }

    #[inline(always)]
    fn peer(&self) -> Option<&SocketAddr> {
        let address = self.peer_if_any();
        if address.is_none() {
            self.mistake.set(Some(Mistake::NoPeerAddress));
        }
        address
    }

    #[inline(always)]
    fn peer_if_any(&self) -> Option<&SocketAddr> {
        #[cfg(feature = "axum")]
        if let Some(address) = routing::connect_info(&self.parts.extensions) {
            return Some(address);
        }
        self.parts.extensions.get()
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
        Self {
            parts,
            mistake: Cell::new(None),
            lacks_path_param: false,
            lacks_route: false,
            is_unrouted: false,
            stand_ins: StandIns::Off,
            reads: Cell::new(0),
        }
    }
}

/// For using a request's parts again.
impl From<Head> for Parts {
    #[inline]
    fn from(head: Head) -> Self {
        head.parts
    }
}

impl Deref for Head {
    type Target = Parts;

    #[inline]
    fn deref(&self) -> &Parts {
        self.count_read();
        &self.parts
    }
}

impl fmt::Debug for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.parts.fmt(f)
    }
}
