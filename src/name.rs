use std::{fmt, sync::Arc};

use crate::{
    error::Error,
    key::{Fingerprint, Key, Salt},
};

const LONGEST: usize = 128;

/// A limiter's name, checked to be safe in a header.
#[derive(Clone)]
pub(crate) struct Name {
    text: Arc<Text>,
    salt: Salt,
}

struct Text {
    plain: String,
    quoted: String,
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
        let quoted = format!("\"{}\"", name.replace('\\', "\\\\").replace('"', "\\\""));
        Ok(Self { salt: Salt::new(&name), text: Arc::new(Text { plain: name, quoted }) })
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text.plain
    }

    /// The name as a JSON string, which is also its form in a structured header field.
    #[inline]
    pub(crate) fn quoted(&self) -> &str {
        &self.text.quoted
    }

    /// Stands for this limiter and `key` together.
    #[inline(always)]
    pub(crate) fn fingerprint(&self, key: &Key) -> Fingerprint {
        self.salt.fingerprint(key)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl Eq for Name {}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}
