//! Which hop of a forwarded header is the client.

use std::{
    net::{IpAddr, Ipv6Addr},
    num::NonZeroUsize,
    sync::Arc,
};

use http::{HeaderMap, HeaderName};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::{
    address::{Address, Network},
    forwarded::ForwardedHeader,
};
use crate::{error::Error, key::DEFAULT_IPV6_PREFIX, sync::Once};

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
    header: ForwardedHeader,
    trust: Trust,
    pub(super) ipv6_prefix: u8,
}

#[derive(Clone, Debug)]
enum Trust {
    Networks(Arc<[Network]>),
    Hops { count: NonZeroUsize, too_few: Arc<Once> },
}

impl TrustedProxies {
    /// `header` is the one that your proxy sets or appends to; a client controls all others.
    /// `Forwarded` is read as RFC 7239 says, and any other (`X-Forwarded-For`, `X-Real-IP`,
    /// `CF-Connecting-IP`) as a list of addresses. `networks` are addresses or CIDR blocks.
    ///
    /// To trust every address lets a client pick its key, and logs a warning. Where the proxies'
    /// addresses are unknown, use [`by_hops`](Self::by_hops).
    ///
    /// # Errors
    ///
    /// If the header's name or a network cannot be read.
    pub fn new(
        header: impl AsRef<str>,
        networks: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, Error> {
        let header = forwarded_header(header.as_ref())?;
        let networks = networks.into_iter().map(|text| network(text.as_ref()));
        let networks: Vec<_> = networks.collect::<Result<_, _>>()?;
        if IpNet::aggregate(&networks).iter().any(holds_every_client) {
            tracing::warn!(
                target: "tower_weir", header = header.name.as_str(),
                "every address is trusted as a proxy, so a client can pick its own key; name your \
                 proxies' networks, or use TrustedProxies::by_hops"
            );
        }
        let trust = Trust::Networks(networks.into_iter().map(Network::new).collect());
        Ok(Self { header, trust, ipv6_prefix: DEFAULT_IPV6_PREFIX })
    }

    /// For proxies whose addresses are unknown, and for one on a unix socket. `hops` proxies each
    /// append to `header`, so the client is that many from its right end.
    ///
    /// Any peer is believed, so clients must have no way round the proxies. Where the header has too
    /// few hops, or that one cannot be read, the peer counts, and a warning is logged once. With no
    /// peer either, the key is missing.
    ///
    /// # Errors
    ///
    /// If the header's name cannot be read, or `hops` is zero.
    pub fn by_hops(header: impl AsRef<str>, hops: usize) -> Result<Self, Error> {
        let header = forwarded_header(header.as_ref())?;
        let count = NonZeroUsize::new(hops).ok_or_else(|| {
            Error::config(
                "invalid number of hops 0; use 1 or more, or client_ip where there is no proxy",
            )
        })?;
        let trust = Trust::Hops { count, too_few: Arc::default() };
        Ok(Self { header, trust, ipv6_prefix: DEFAULT_IPV6_PREFIX })
    }

    /// How many leading bits of a client's IPv6 address count: 64 unless told.
    #[must_use]
    pub fn ipv6_prefix(mut self, bits: u8) -> Self {
        self.ipv6_prefix = bits;
        self
    }

    #[cfg(feature = "config")]
    pub(crate) fn header(&self) -> &HeaderName {
        &self.header.name
    }

    pub(super) fn needs_peer(&self) -> bool {
        matches!(self.trust, Trust::Networks(_))
    }

    /// Addresses are compared as they are. One that only stands for a proxy's address, as through
    /// NAT64, is not that proxy.
    pub(super) fn client(&self, peer: Option<Address>, headers: &HeaderMap) -> Option<Address> {
        let mut hops = self.header.hops(headers);
        match &self.trust {
            Trust::Networks(networks) => {
                let mut nearest = peer?;
                while networks.iter().any(|network| network.contains(nearest))
                    && let Some(Some(hop)) = hops.next()
                {
                    nearest = hop;
                }
                Some(nearest)
            }
            Trust::Hops { count, too_few } => hops.nth(count.get() - 1).flatten().or_else(|| {
                if too_few.is_first() {
                    tracing::warn!(
                        target: "tower_weir", header = self.header.name.as_str(), hops = count,
                        "a request has no address at the hop that TrustedProxies::by_hops names, so \
                         it shares a budget with others; check the header and the number of hops"
                    );
                }
                peer
            }),
        }
    }
}

fn forwarded_header(name: &str) -> Result<ForwardedHeader, Error> {
    HeaderName::try_from(name.trim()).map(ForwardedHeader::new).map_err(|_| {
        Error::config(format!("invalid header name {name:?}; use one such as X-Forwarded-For"))
    })
}

pub(crate) fn network(text: &str) -> Result<IpNet, Error> {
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

/// Every IPv6 client is in `2000::/3`.
fn holds_every_client(network: &IpNet) -> bool {
    match network {
        IpNet::V4(v4) => v4.prefix_len() == 0,
        IpNet::V6(v6) => v6.contains(&Ipv6Net::new_assert(Ipv6Addr::from_bits(1 << 125), 3)),
    }
}
