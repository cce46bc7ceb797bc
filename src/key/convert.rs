//! What converts into a [`Key`].

use std::{
    borrow::Cow,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use super::{DEFAULT_IPV6_PREFIX, Key, Kind};

macro_rules! key_from {
    ($($source:ty),+ => |$value:ident| $key:expr) => {$(
        impl From<$source> for Key {
            #[inline]
            fn from($value: $source) -> Self {
                $key
            }
        }
    )+};
}

key_from!(&str, &String, String, Box<str>, Arc<str>, Cow<'_, str>
    => |text| Key::new(Kind::Text, text.as_bytes()));
key_from!(&[u8] => |bytes| Key::new(Kind::Text, bytes));
key_from!(Vec<u8> => |bytes| Key::new(Kind::Text, &bytes));
key_from!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
    => |number| itoa::Buffer::new().format(number).into());
key_from!(IpAddr => |address| Key::address(address, DEFAULT_IPV6_PREFIX));
key_from!(Ipv4Addr, Ipv6Addr => |address| IpAddr::from(address).into());
key_from!(&Key => |key| key.clone());

impl<A: Into<Key>, B: Into<Key>> From<(A, B)> for Key {
    fn from((first, second): (A, B)) -> Self {
        Key::pair(&first.into(), &second.into())
    }
}

impl<A: Into<Key>, B: Into<Key>, C: Into<Key>> From<(A, B, C)> for Key {
    fn from((first, second, third): (A, B, C)) -> Self {
        ((first, second), third).into()
    }
}
