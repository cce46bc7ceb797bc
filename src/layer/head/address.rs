//! Addresses and networks as numbers. An `IpAddr` is moved about byte by byte, which stalls the
//! processor at each hop.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

/// An IPv4 address is in its mapped form, so `::ffff:192.0.2.1` and `192.0.2.1` are one.
#[derive(Clone, Copy)]
pub(super) struct Address(u128);

#[derive(Debug)]
pub(super) struct Network {
    start: u128,
    mask: u128,
    is_ipv4: bool,
}

impl Address {
    #[inline]
    pub(super) fn new(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(v4) => 0xffff << 32 | u128::from(v4.to_bits()),
            IpAddr::V6(v6) => v6.to_bits(),
        })
    }

    #[inline]
    pub(super) fn to_ip(self) -> IpAddr {
        match self.is_ipv4() {
            true => IpAddr::V4((self.0 as u32).into()),
            false => IpAddr::V6(Ipv6Addr::from_bits(self.0)),
        }
    }

    #[inline]
    fn is_ipv4(self) -> bool {
        self.0 >> 32 == 0xffff
    }
}

impl Network {
    pub(super) fn new(network: IpNet) -> Self {
        let [start, end] = [network.network(), network.broadcast()].map(|it| Address::new(it).0);
        Self { start, mask: !(start ^ end), is_ipv4: network.addr().is_ipv4() }
    }

    #[inline]
    pub(super) fn contains(&self, address: Address) -> bool {
        address.0 & self.mask == self.start && address.is_ipv4() == self.is_ipv4
    }
}
