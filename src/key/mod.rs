//! Who or what is being counted.

mod convert;
mod fingerprint;

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
};

pub(crate) use fingerprint::{Fingerprint, Salt};

/// Room for a UUID or a SHA-1 in hex.
const INLINE: usize = 40;
pub(crate) const DEFAULT_IPV6_PREFIX: u8 = 64;

/// What a limiter counts by: a user, a product, an address, or a pair of them.
///
/// Text, bytes, integers, [`IpAddr`] and tuples of those convert into a key. The number 42 and the
/// text "42" are one key; an address is never the same key as any text. A key of up to 40 bytes
/// needs no allocation.
///
/// ```
/// use tower_weir::Key;
///
/// assert_eq!(Key::from(42), Key::from("42"));
/// assert_eq!(Key::from("042").parse::<u64>(), Some(42));
/// assert_ne!(Key::from(("ab", "c")), Key::from(("a", "bc")));
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key(Repr);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Repr {
    /// Padded with zeros.
    Inline {
        kind: Kind,
        len: u8,
        bytes: Padded,
    },
    Heap {
        kind: Kind,
        bytes: Box<[u8]>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
#[repr(align(8))]
struct Padded([u8; INLINE]);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Text,
    /// Four bytes, or sixteen and a prefix length.
    Address,
    /// Both kinds, the length of the first key, then both keys.
    Pair,
    Shared,
}

/// A key taken apart.
pub(crate) enum View<'a> {
    Text(&'a [u8]),
    V4(Ipv4Addr),
    V6(Ipv6Addr, u8),
    Pair(Key, Key),
    Shared,
}

impl Key {
    /// The one key of a `global` layer, which is also the key that requests with no key share.
    /// No text or address equals it.
    pub const SHARED: Key =
        Key(Repr::Inline { kind: Kind::Shared, len: 0, bytes: Padded([0; INLINE]) });

    /// An address, of which only the first `ipv6_prefix` bits count if it is IPv6. `Key::from`
    /// keeps 64, since one subscriber usually holds that much. An IPv4 address counts in full,
    /// also when it is written as `::ffff:192.0.2.1`.
    #[inline]
    pub fn address(address: IpAddr, ipv6_prefix: u8) -> Self {
        match address.to_canonical() {
            IpAddr::V4(v4) => Self::new(Kind::Address, &v4.octets()),
            IpAddr::V6(v6) => {
                let prefix = ipv6_prefix.min(128);
                let host_bits = u128::MAX.checked_shr(prefix.into()).unwrap_or(0);
                let mut bytes = [prefix; 17];
                bytes[..16].copy_from_slice(&(v6.to_bits() & !host_bits).to_be_bytes());
                Self::new(Kind::Address, &bytes)
            }
        }
    }

    /// Reads a text key as a `T`, so that several spellings of one value become one key.
    pub fn parse<T: FromStr>(&self) -> Option<T> {
        self.as_str()?.parse().ok()
    }

    /// The text of a key that is text and valid UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        match self.parts() {
            (Kind::Text, bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    /// Bytes that are equal only for equal keys, on every node and in every release, for a
    /// backend to store. A client chooses their length, so store a digest of long ones.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (kind, bytes) = self.parts();
        [&[kind as u8], bytes].concat()
    }

    #[inline]
    fn new(kind: Kind, bytes: &[u8]) -> Self {
        if bytes.len() > INLINE {
            return Self(Repr::Heap { kind, bytes: bytes.into() });
        }
        let mut padded = [0; INLINE];
        if bytes.len() <= 16 {
            padded[..16].copy_from_slice(&load_short(bytes).to_le_bytes());
        } else {
            padded[..bytes.len()].copy_from_slice(bytes);
        }
        Self(Repr::Inline { kind, len: bytes.len() as u8, bytes: Padded(padded) })
    }

    fn pair(first: &Key, second: &Key) -> Self {
        let ((first_kind, first), (second_kind, second)) = (first.parts(), second.parts());
        let mut bytes = smallvec::SmallVec::<[u8; 64]>::new();
        bytes.extend_from_slice(&[first_kind as u8, second_kind as u8]);
        bytes.extend_from_slice(&(first.len() as u32).to_le_bytes());
        bytes.extend_from_slice(first);
        bytes.extend_from_slice(second);
        Self::new(Kind::Pair, &bytes)
    }

    #[inline]
    fn parts(&self) -> (Kind, &[u8]) {
        match &self.0 {
            Repr::Inline { kind, len, bytes } => (*kind, &bytes.0[..usize::from(*len)]),
            Repr::Heap { kind, bytes } => (*kind, bytes),
        }
    }

    pub(crate) fn view(&self) -> View<'_> {
        const KINDS: [Kind; 4] = [Kind::Text, Kind::Address, Kind::Pair, Kind::Shared];
        match self.parts() {
            (Kind::Text, bytes) => View::Text(bytes),
            (Kind::Address, &[a, b, c, d]) => View::V4(Ipv4Addr::new(a, b, c, d)),
            (Kind::Address, bytes) => {
                View::V6(std::array::from_fn::<u8, 16, _>(|i| bytes[i]).into(), bytes[16])
            }
            (Kind::Pair, bytes) => {
                let first_len = u32::from_le_bytes(std::array::from_fn(|i| bytes[2 + i]));
                let (first, second) = bytes[6..].split_at(first_len as usize);
                let kind = |i: usize| KINDS[usize::from(bytes[i])];
                View::Pair(Self::new(kind(0), first), Self::new(kind(1), second))
            }
            (Kind::Shared, _) => View::Shared,
        }
    }
}

/// Up to sixteen bytes as a little-endian number. Two overlapping loads keep the key in
/// registers, where a copy of unknown length would be a call and a stalled load after it.
#[inline]
fn load_short(bytes: &[u8]) -> u128 {
    let len = bytes.len();
    if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let high = u64::from_le_bytes(*high).checked_shr(8 * (16 - len as u32)).unwrap_or(0);
        u128::from(u64::from_le_bytes(*low)) | u128::from(high) << 64
    } else if let (Some(low), Some(high)) = (bytes.first_chunk(), bytes.last_chunk()) {
        let high = u64::from(u32::from_le_bytes(*high)) << (8 * (len - 4));
        u128::from(u64::from(u32::from_le_bytes(*low)) | high)
    } else {
        u128::from(bytes.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte)))
    }
}

/// Text is quoted and escaped, so a key cannot forge a log line.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.view() {
            View::Text(bytes) => match str::from_utf8(bytes) {
                Ok(text) => text.fmt(f),
                Err(_) => write!(f, "b\"{}\"", bytes.escape_ascii()),
            },
            View::V4(address) => write!(f, "{address}"),
            View::V6(network, prefix) => write!(f, "{network}/{prefix}"),
            View::Pair(first, second) => (first, second).fmt(f),
            View::Shared => f.write_str("SHARED"),
        }
    }
}
