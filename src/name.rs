use std::{array, borrow::Cow, fmt, sync::Arc};

use crate::{
    error::Error,
    key::{Fingerprint, Key, Salt},
};

const LONGEST: usize = 128;
const SHORT: usize = 24;

/// A limiter's name, checked to be safe in a header.
#[derive(Clone)]
pub(crate) struct Name {
    text: Arc<String>,
    label: Label,
    salt: Salt,
}

/// A name for a refusal to own. A short one is copied, so that a flood of refusals does not make
/// all threads write to one reference count.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Label {
    // Whole words, not an enum of bytes, as in a key: the compiler then keeps it in registers.
    /// Padded with zeros.
    short: Padded,
    long: Option<Arc<String>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(8))]
struct Padded([u8; SHORT]);

impl Name {
    pub(crate) fn new(name: String) -> Result<Self, Error> {
        let printable = name.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        if name.is_empty() || name.len() > LONGEST || !printable {
            return Err(Error::config(format!(
                "invalid limiter name {name:?}: it goes into headers, so use 1 to {LONGEST} \
                 printable ASCII characters"
            )));
        }
        let text = Arc::new(name);
        let short =
            Padded(array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(0)));
        let label = Label { short, long: (text.len() > SHORT).then(|| Arc::clone(&text)) };
        Ok(Self { salt: Salt::new(&text), text, label })
    }

    #[inline]
    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    #[inline]
    pub(crate) fn label(&self) -> Label {
        self.label.clone()
    }

    /// Stands for this limiter and `key` together.
    #[inline]
    pub(crate) fn fingerprint(&self, key: &Key) -> Fingerprint {
        self.salt.fingerprint(key)
    }
}

/// Dropping the `Arc` where it is would hand out the label's address. A caller's whole `Result` would
/// then be kept in memory and copied about, which costs a fifth of a decision.
impl Drop for Label {
    #[inline]
    fn drop(&mut self) {
        #[cold]
        #[inline(never)]
        fn release(_long: Arc<String>) {}

        if let Some(long) = self.long.take() {
            release(long);
        }
    }
}

impl Label {
    pub(crate) fn as_str(&self) -> &str {
        let short = || str::from_utf8(&self.short.0).expect("ASCII").trim_end_matches('\0');
        self.long.as_ref().map_or_else(short, |long| long.as_str())
    }
}

/// A name as it stands between the quotes of a JSON string, or of a string in a structured header.
pub(crate) fn escaped(name: &str) -> Cow<'_, str> {
    match name.bytes().any(|byte| matches!(byte, b'\\' | b'"')) {
        true => name.replace('\\', "\\\\").replace('"', "\\\"").into(),
        false => name.into(),
    }
}

impl fmt::Debug for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
