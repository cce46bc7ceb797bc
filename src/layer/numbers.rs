//! Whole numbers in headers.

use http::{HeaderMap, HeaderName, HeaderValue};

/// A number as a header value, with no allocation for the small ones that most are.
pub(super) fn number(value: u64) -> HeaderValue {
    const SMALL: &str = "0001020304050607080910111213141516171819202122232425262728293031323334353637383940414243444546474849\
                         5051525354555657585960616263646566676869707172737475767778798081828384858687888990919293949596979899";
    match usize::try_from(value) {
        Ok(small @ ..100) => {
            HeaderValue::from_static(&SMALL[2 * small + usize::from(small < 10)..2 * small + 2])
        }
        _ => HeaderValue::from_str(itoa::Buffer::new().format(value)).expect("digits"),
    }
}

#[inline]
pub(super) fn read_number(headers: &HeaderMap, name: &HeaderName) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}
