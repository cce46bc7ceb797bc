use std::{array, borrow::Cow, fmt, sync::Arc};

use crate::{
    error::Error,
    key::{Fingerprint, Key, Salt},
};

const LONGEST: usize = 128;
const SHORT: usize = 30;

/// A limiter's name, checked to be safe in a header.
#[derive(Clone)]
pub(crate) struct Name {
    text: Arc<str>,
    label: Label,
    salt: Salt,
}

/// A name for a refusal to own. A short one is copied, so that a flood of refusals does not make
/// all threads write to one reference count.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Label {
    Short { bytes: [u8; SHORT], len: u8 },
    Long(Arc<str>),
}

impl Name {
    pub(crate) fn new(name: String) -> Result<Self, Error> {
        let printable = name.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        if name.is_empty() || name.len() > LONGEST || !printable {
            return Err(Error::config(format!(
                "invalid limiter name {name:?}: it goes into headers, so use 1 to {LONGEST} \
                 printable ASCII characters"
            )));
        }
        let text: Arc<str> = name.into();
        let label = if text.len() <= SHORT {
            let bytes = array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(0));
            Label::Short { bytes, len: text.len() as u8 }
        } else {
            Label::Long(Arc::clone(&text))
        };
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
    #[inline(always)]
    pub(crate) fn fingerprint(&self, key: &Key) -> Fingerprint {
        self.salt.fingerprint(key)
    }
}

impl Label {
    pub(crate) fn as_str(&self) -> &str {
        match self {
            Self::Short { bytes, len } => {
                str::from_utf8(&bytes[..usize::from(*len)]).expect("a name is ASCII")
            }
            Self::Long(text) => text,
        }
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
