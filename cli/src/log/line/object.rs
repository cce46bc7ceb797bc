//! A JSON object whose values are read only when asked for, since a line has many that no rule needs.

use std::{borrow::Cow, fmt};

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

/// For so few fields, a list is faster than a map.
pub(super) struct Object<'a>(Vec<(&'a str, &'a RawValue)>);

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut fields: A) -> Result<Self, A::Error> {
        while let Some(field) = fields.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

impl<'a> Object<'a> {
    pub(super) fn parse(json: &'a str) -> Option<Self> {
        let mut reader = serde_json::Deserializer::from_str(json);
        let object = reader.deserialize_map(Self(Vec::with_capacity(16))).ok()?;
        reader.end().ok().map(|()| object)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'a str> {
        self.0.iter().map(|(name, _)| *name)
    }

    #[inline]
    fn json(&self, name: &str) -> Option<&'a str> {
        self.0.iter().rfind(|field| field.0 == name).map(|field| field.1.get())
    }

    pub(super) fn object(&self, name: &str) -> Option<Self> {
        Self::parse(self.json(name).filter(|json| json.starts_with('{'))?)
    }

    /// Of a string, a number, or the first string in a list.
    #[inline]
    pub(super) fn text(&self, name: &str) -> Option<Cow<'a, str>> {
        text_of(self.json(name)?)
    }

    pub(super) fn first(&self, names: &[&str]) -> Option<Cow<'a, str>> {
        names.iter().find_map(|name| self.text(name).filter(|text| !matches!(&**text, "" | "-")))
    }
}

fn text_of(json: &str) -> Option<Cow<'_, str>> {
    Some(match json.as_bytes().first()? {
        b'"' if memchr::memchr(b'\\', json.as_bytes()).is_none() => json[1..json.len() - 1].into(),
        b'"' => serde_json::from_str::<String>(json).ok()?.into(),
        b'[' => serde_json::from_str::<Vec<String>>(json)
            .ok()?
            .into_iter()
            .next()
            .unwrap_or_default()
            .into(),
        b'{' => return None,
        _ if json == "null" => "".into(),
        _ => json.into(),
    })
}
