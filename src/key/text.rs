//! A key as text that can be read back. Redis has keys in this form, so it can never change.

use std::{
    fmt::Write,
    net::{IpAddr, Ipv6Addr},
};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::{Key, Kind, View};
use crate::error::Error;

/// Every character with a meaning here or to Redis is escaped, so text can only be text.
pub(crate) const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'@');

/// Pairs inside pairs. It keeps made-up text from overflowing the stack.
const DEEPEST: usize = 64;

impl Key {
    /// The key as text that [`decode`](Self::decode) turns back into it, for a form or a command line. In a
    /// URL it has to be percent-encoded like any other text. It is the form that Redis has, except that a long key is not replaced by its digest.
    ///
    /// | key | text |
    /// |---|---|
    /// | text | percent-encoded, except for letters, digits and `-._@` |
    /// | an address | `ip=192.0.2.1` or `ip=2001:db8::/64` |
    /// | a pair | `(FIRST,SECOND)` |
    /// | [`Key::SHARED`] | `=shared` |
    /// | a long key that Redis has [listed](crate::RateLimiter::special_keys) | `sha256=` and 64 hex digits |
    ///
    /// ```
    /// use std::net::Ipv4Addr;
    /// use tower_weir::Key;
    ///
    /// let key = Key::from(("Acme Ltd", Ipv4Addr::new(192, 0, 2, 1)));
    /// assert_eq!(key.encode(), "(Acme%20Ltd,ip=192.0.2.1)");
    /// assert_eq!(Key::decode(&key.encode())?, key);
    /// # Ok::<(), tower_weir::Error>(())
    /// ```
    pub fn encode(&self) -> String {
        let mut text = String::new();
        self.encode_into(&mut text);
        text
    }

    /// Reads what [`encode`](Self::encode) wrote.
    ///
    /// # Errors
    ///
    /// If the text is not in that form, or has pairs more than 64 deep.
    pub fn decode(text: &str) -> Result<Self, Error> {
        let whole = read(text, DEEPEST).and_then(|(key, rest)| match rest.chars().next() {
            None => Ok(key),
            Some(stray) => Err(unescaped(stray)),
        });
        whole.map_err(|reason| {
            let shown = &text[..text.floor_char_boundary(100)];
            Error::config(format!("invalid key {shown:?}: {reason}"))
        })
    }

    pub(crate) fn encode_into(&self, text: &mut String) {
        match self.view() {
            View::Text(bytes) => text.extend(percent_encode(bytes, ESCAPED)),
            View::V4(address) => drop(write!(text, "ip={address}")),
            View::V6(network, prefix) => drop(write!(text, "ip={network}/{prefix}")),
            View::Pair(first, second) => {
                text.push('(');
                first.encode_into(text);
                text.push(',');
                second.encode_into(text);
                text.push(')');
            }
            View::Shared => text.push_str("=shared"),
            View::Digest(bytes) => {
                text.push_str("sha256=");
                bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
            }
        }
    }
}

/// The key at the start of `text`, and what follows it.
fn read(text: &str, depth_left: usize) -> Result<(Key, &str), String> {
    const PAIR: &str = "a pair is written (FIRST,SECOND), and a parenthesis in text as %28";
    let Some(inside) = text.strip_prefix('(') else {
        let (word, rest) = text.split_at(text.find([',', ')']).unwrap_or(text.len()));
        return Ok((read_word(word)?, rest));
    };
    let depth_left = depth_left.checked_sub(1).ok_or("its pairs are more than 64 deep")?;
    let (first, rest) = read(inside, depth_left)?;
    let (second, rest) = read(rest.strip_prefix(',').ok_or(PAIR)?, depth_left)?;
    Ok((Key::pair(&first, &second), rest.strip_prefix(')').ok_or(PAIR)?))
}

fn read_word(word: &str) -> Result<Key, String> {
    match word.split_once('=') {
        Some(("", "shared")) => Ok(Key::SHARED),
        Some(("ip", address)) => read_address(address)
            .ok_or_else(|| "an address is written ip=192.0.2.1 or ip=2001:db8::/64".into()),
        Some(("sha256", hex)) => {
            let digest = (0..32).map(|at| byte_at(hex, 2 * at)).collect::<Option<Vec<_>>>();
            let digest = digest.filter(|_| hex.len() == 64).ok_or("a digest has 64 hex digits")?;
            Ok(Key::new(Kind::Shared, &digest))
        }
        _ if word.parse::<Ipv6Addr>().is_ok() => Err(format!("write an address as ip={word}")),
        _ => read_text(word),
    }
}

fn read_text(word: &str) -> Result<Key, String> {
    let is_plain = |(at, character): &(usize, char)| match character {
        '%' => byte_at(word, at + 1).is_some(),
        other => other.is_ascii_alphanumeric() || "-._@".contains(*other),
    };
    match word.char_indices().find(|it| !is_plain(it)) {
        Some((_, stray)) => Err(unescaped(stray)),
        None => Ok(percent_decode_str(word).collect::<Vec<u8>>().into()),
    }
}

fn read_address(text: &str) -> Option<Key> {
    let Some((network, prefix)) = text.split_once('/') else {
        return text.parse::<IpAddr>().ok().map(Key::from);
    };
    let (network, prefix) = (network.parse::<Ipv6Addr>().ok()?, prefix.parse::<u8>().ok()?);
    let host_bits = 128_u32.checked_sub(prefix.into())?;
    // A network stays as it is, even where it looks like the address of an IPv4 client.
    if network.to_bits().trailing_zeros() >= host_bits && network.to_ipv4_mapped().is_none() {
        return Some(Key::new(Kind::Address, &[&network.octets()[..], &[prefix]].concat()));
    }
    Some(Key::address(network.into(), prefix))
}

fn byte_at(text: &str, at: usize) -> Option<u8> {
    let digits = text.get(at..at + 2).filter(|it| it.bytes().all(|it| it.is_ascii_hexdigit()))?;
    u8::from_str_radix(digits, 16).ok()
}

fn unescaped(character: char) -> String {
    let escaped =
        percent_encode(character.encode_utf8(&mut [0; 4]).as_bytes(), ESCAPED).to_string();
    format!("write {character:?} in text as {escaped}")
}
