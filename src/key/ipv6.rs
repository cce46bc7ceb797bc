//! IPv6 addresses that stand for an IPv4 client. Counted by their first 64 bits, all the clients of
//! a translator would share one budget, and one of 6to4 would have 65,536.

use std::net::{Ipv4Addr, Ipv6Addr};

/// The IPv4 client, where a well-known prefix says which one it is. ISATAP is left out: its mark is
/// in the last 64 bits, which a client chooses.
#[inline]
pub(super) fn ipv4_client(address: Ipv6Addr) -> Option<Ipv4Addr> {
    let bits = address.to_bits();
    let client = match address.segments() {
        // Mapped (RFC 4291), translated (RFC 2765), and NAT64 (RFC 6052).
        [0, 0, 0, 0, 0, 0xffff, ..]
        | [0, 0, 0, 0, 0xffff, 0, ..]
        | [0x64, 0xff9b, 0, 0, 0, 0, ..] => bits,
        // Compatible (RFC 4291), which `::1` is not.
        [0, 0, 0, 0, 0, 0, 0x100..=0xffff, _] => bits,
        // Teredo (RFC 4380).
        [0x2001, 0, ..] => !bits,
        // 6to4 (RFC 3056).
        [0x2002, ..] => bits >> 80,
        _ => return None,
    };
    Some(Ipv4Addr::from_bits(client as u32))
}

/// A site's own translator (RFC 8215) may put the client anywhere after the prefix.
#[inline]
pub(super) fn counts_in_full(address: Ipv6Addr) -> bool {
    matches!(address.segments(), [0x64, 0xff9b, 1, ..])
}
