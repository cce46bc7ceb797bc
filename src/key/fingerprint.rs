//! The keyed hash that in-process tables hold in place of a key.
//!
//! Two keys with one fingerprint share a budget, so the hash needs known odds, which the fast
//! general-purpose hashers do not give; SipHash does, but takes as long as the rest of a decision.
//! Short keys therefore use vector multiply-shift (Dietzfelbinger, 1996): the top half of
//! `a₀ + Σ aᵢ·xᵢ mod 2¹²⁸` with secret random `aᵢ`. For any two different keys the results are
//! independent and uniform, so 60 bits of them agree once in 2⁶⁰. A long key goes through SipHash
//! first. The secrets are drawn anew in each process, and no fingerprint ever leaves it.

use std::{
    array,
    hash::{BuildHasher, RandomState},
    sync::LazyLock,
};

use super::{Key, WORDS};

static SECRET: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// Sixty bits that stand for a limiter and a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Fingerprint(u64);

impl Fingerprint {
    /// Bits that are zero in every fingerprint, for a table to keep its own notes in. They lie
    /// where neither a table's index nor its tag looks.
    pub(crate) const SPARE_BITS: u64 = 0xF << Self::SPARE_SHIFT;
    pub(crate) const SPARE_SHIFT: u32 = 52;

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }

    /// One of `0..shards`, from bits that a table inside the shard does not use.
    #[inline]
    pub(crate) fn shard(self, shards: usize) -> usize {
        ((u64::from((self.0 >> 20) as u32) * shards as u64) >> 32) as usize
    }
}

/// The secrets for one limiter name. Equal names have equal salts within a process.
#[derive(Clone, Copy)]
pub(crate) struct Salt(&'static Factors, u64);

struct Factors {
    /// An `a₀` for each shape, so that keys of different shapes are independent.
    offsets: [u128; 256],
    words: [u128; WORDS],
}

static FACTORS: LazyLock<Factors> = LazyLock::new(|| {
    let draw = |index: usize| {
        u128::from(SECRET.hash_one((index, 0))) << 64 | u128::from(SECRET.hash_one((index, 1)))
    };
    Factors { offsets: array::from_fn(|shape| draw(WORDS + shape)), words: array::from_fn(draw) }
});

impl Salt {
    pub(crate) fn new(name: &str) -> Self {
        Self(&FACTORS, SECRET.hash_one(name))
    }

    #[inline(always)]
    pub(crate) fn fingerprint(&self, key: &Key) -> Fingerprint {
        let Self(factors, name) = self;
        let term =
            |i: usize| factors.words[i].wrapping_mul(u64::from_le_bytes(key.inline.0[i]).into());
        let mut sum = factors.offsets[usize::from(key.shape as u8)];
        sum = sum.wrapping_add(term(0)).wrapping_add(term(1));
        if key.inline_len() > 16 {
            sum = sum.wrapping_add(term(2)).wrapping_add(term(3)).wrapping_add(term(4));
        }
        Fingerprint(scatter((sum >> 64) as u64 ^ name) & !Fingerprint::SPARE_BITS)
    }
}

/// Stands for a long key's bytes. It is taken when the key is made, so a decision calls nothing.
pub(super) fn digest(bytes: &[u8]) -> u64 {
    SECRET.hash_one(bytes)
}

/// One-to-one, so it keeps the odds. It stops consecutive keys from landing at even steps.
#[inline]
fn scatter(hash: u64) -> u64 {
    let hash = (hash ^ hash >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    hash ^ hash >> 32
}
