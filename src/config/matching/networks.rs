//! Finding every network that holds an address, with one search for each length of prefix.

use std::{collections::BTreeMap, net::IpAddr};

use ipnet::IpNet;

pub(super) struct Networks<T>(Vec<Level<T>>);

struct Level<T> {
    is_ipv4: bool,
    mask: u128,
    /// In order.
    by_start: Vec<(u128, T)>,
}

fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(v4) => v4.to_bits().into(),
        IpAddr::V6(v6) => v6.to_bits(),
    }
}

impl<T> Networks<T> {
    /// The networks have no host bits.
    pub(super) fn new(values: BTreeMap<IpNet, T>) -> Self {
        let mut levels = BTreeMap::<_, Vec<_>>::new();
        for (network, value) in values {
            let level = levels.entry((network.addr().is_ipv4(), bits(network.netmask())));
            level.or_default().push((bits(network.addr()), value));
        }
        let level = |((is_ipv4, mask), by_start)| Level { is_ipv4, mask, by_start };
        Self(levels.into_iter().map(level).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn holding(&self, address: IpAddr) -> impl Iterator<Item = &T> {
        self.0.iter().filter(move |level| level.is_ipv4 == address.is_ipv4()).filter_map(
            move |level| {
                let found =
                    level.by_start.binary_search_by_key(&(bits(address) & level.mask), |it| it.0);
                Some(&level.by_start[found.ok()?].1)
            },
        )
    }
}
