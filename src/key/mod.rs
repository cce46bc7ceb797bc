//! Who or what is being counted.

mod convert;
mod display;
mod fingerprint;
mod ipv6;
mod text;

use std::{
    hash::{Hash, Hasher},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    str::FromStr,
    sync::Arc,
};

use fingerprint::digest;
pub(crate) use fingerprint::{Fingerprint, Salt};
#[cfg(feature = "redis")]
pub(crate) use text::ESCAPED;

/// Room for a UUID or a SHA-1 in hex.
const WORDS: usize = 5;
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
#[derive(Clone, PartialEq, Eq)]
pub struct Key {
    // Whole words, not an enum of bytes: the compiler then keeps a short key in registers.
    /// Padded with zeros. In a long key, the first is its [`digest`].
    inline: Words,
    /// The kind, and above it the length of an inline key. It fits in a byte.
    shape: u64,
    long: Option<Arc<Vec<u8>>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(8))]
struct Words([[u8; 8]; WORDS]);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    Text,
    /// Four bytes, or sixteen and a prefix length.
    Address,
    /// Both kinds, the length of the first key, then both keys.
    Pair,
    /// Nothing, or the digest under which Redis holds a long key.
    Shared,
}

const KINDS: [Kind; 4] = [Kind::Text, Kind::Address, Kind::Pair, Kind::Shared];

/// A key taken apart.
pub(crate) enum View<'a> {
    Text(&'a [u8]),
    V4(Ipv4Addr),
    V6(Ipv6Addr, u8),
    Pair(Key, Key),
    Shared,
    Digest(&'a [u8]),
}

impl Key {
    /// The one key of a `global` layer, which is also the key that requests with no key share.
    /// No text or address equals it.
    pub const SHARED: Key =
        Key { inline: Words([[0; 8]; WORDS]), shape: Kind::Shared as u64, long: None };

    /// An address, of which only the first `ipv6_prefix` bits count if it is IPv6. `Key::from`
    /// keeps 64, since one subscriber usually holds that much. An IPv4 address counts in full,
    /// also inside an IPv6 address that stands for it: `::ffff:192.0.2.1`, or one of NAT64, 6to4 or
    /// Teredo.
    #[inline(always)]
    pub fn address(address: IpAddr, ipv6_prefix: u8) -> Self {
        let v4 = match address {
            IpAddr::V4(v4) => v4,
            IpAddr::V6(v6) if let Some(v4) = ipv6::ipv4_client(v6) => v4,
            IpAddr::V6(v6) => {
                let prefix = if ipv6::counts_in_full(v6) { 128 } else { ipv6_prefix.min(128) };
                let host_bits = u128::MAX.checked_shr(prefix.into()).unwrap_or(0);
                let mut bytes = [prefix; 17];
                bytes[..16].copy_from_slice(&(v6.to_bits() & !host_bits).to_be_bytes());
                return Self::new(Kind::Address, &bytes);
            }
        };
        Self::new(Kind::Address, &v4.octets())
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

    #[inline(always)]
    fn new(kind: Kind, bytes: &[u8]) -> Self {
        let len = bytes.len();
        let word = |index: usize| word_at(bytes, 8 * index).to_le_bytes();
        let (words, shape, long) = match len {
            ..=16 => ([word(0), word(1), [0; 8], [0; 8], [0; 8]], len, None),
            17..=40 => ([word(0), word(1), word(2), word(3), word(4)], len, None),
            _ => {
                let (digest, copy) = copy_long(bytes);
                ([digest.to_le_bytes(), [0; 8], [0; 8], [0; 8], [0; 8]], 0, Some(copy))
            }
        };
        Self { inline: Words(words), shape: (shape * KINDS.len()) as u64 + kind as u64, long }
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
        let inline = &self.inline.0.as_flattened()[..self.inline_len()];
        (KINDS[self.shape as usize % KINDS.len()], self.long.as_ref().map_or(inline, |long| long))
    }

    #[inline]
    fn inline_len(&self) -> usize {
        self.shape as usize / KINDS.len()
    }

    /// What it holds outside itself.
    pub(crate) fn heap_bytes(&self) -> usize {
        self.long.as_ref().map_or(0, |long| long.len())
    }

    /// The same key, unless it has text of over 256 bytes. That is cut off, and ends in an ellipsis.
    pub(crate) fn shortened(&self) -> Self {
        const LONGEST: usize = 256;
        match (self.heap_bytes() > LONGEST).then(|| self.view()) {
            Some(View::Text(bytes)) => {
                let end = self.as_str().map_or(LONGEST, |text| text.floor_char_boundary(LONGEST));
                Self::new(Kind::Text, &[&bytes[..end], "…".as_bytes()].concat())
            }
            Some(View::Pair(first, second)) => Self::pair(&first.shortened(), &second.shortened()),
            _ => self.clone(),
        }
    }

    /// [`shortened`](Self::shortened), but with this key's fingerprint. So in this process it stands for
    /// this key.
    pub(crate) fn abridged(&self) -> Self {
        Self { inline: self.inline, ..self.shortened() }
    }

    pub(crate) fn view(&self) -> View<'_> {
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
            (Kind::Shared, []) => View::Shared,
            (Kind::Shared, digest) => View::Digest(digest),
        }
    }
}

/// The eight bytes from `start` on, with zeros past the end. Loads that overlap do that without the
/// call that a copy of unknown length would be.
#[inline(always)]
fn word_at(bytes: &[u8], start: usize) -> u64 {
    let len = bytes.len();
    if let Some(whole) = bytes.get(start..).and_then(<[u8]>::first_chunk) {
        u64::from_le_bytes(*whole)
    } else if len <= start {
        0
    } else if let Some(last) = bytes.last_chunk() {
        u64::from_le_bytes(*last) >> (8 * (start + 8 - len))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        u64::from(u32::from_le_bytes(*first))
            | u64::from(u32::from_le_bytes(*last)) << (8 * (len - 4))
    } else {
        bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
    }
}

#[cold]
fn copy_long(bytes: &[u8]) -> (u64, Arc<Vec<u8>>) {
    (digest(bytes), Arc::new(bytes.to_vec()))
}

/// Without the digest, which is secret and differs between processes.
impl Hash for Key {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.parts().hash(hasher);
    }
}
