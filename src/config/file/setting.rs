//! Reading the values of a TOML table, with errors that say where they are and what is accepted.

use std::time::Duration;

use toml::de::{DeTable, DeValue};

use super::text::{Fault, quoted};
use crate::quota::span;

#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub(super) name: &'a str,
    pub(super) at: usize,
    value: &'a DeValue<'a>,
}

/// A table whose settings are all known.
pub(super) struct Settings<'a>(Vec<Setting<'a>>);

/// Whatever the letter case, and whichever of `-` and `_` is used.
fn is_spelled(written: &str, known: &str) -> bool {
    let letters = |text: &str| text.replace(['-', '_'], "").to_ascii_lowercase();
    letters(written) == letters(known)
}

/// In the order of the file.
fn entries<'a>(table: &'a DeTable<'a>) -> Vec<Setting<'a>> {
    let each = table.iter().map(|(name, value)| Setting {
        name: name.get_ref(),
        at: name.span().start,
        value: value.get_ref(),
    });
    let mut entries = Vec::from_iter(each);
    entries.sort_by_key(|entry| entry.at);
    entries
}

impl<'a> Settings<'a> {
    /// `place` says where they are, as in "in a rule".
    pub(super) fn new(
        table: &'a DeTable<'a>,
        place: &str,
        known: &[&'static str],
    ) -> Result<Self, Fault> {
        let mut settings = Self(Vec::new());
        for setting in entries(table) {
            let exact = known.iter().find(|known| **known == setting.name);
            let Some(name) = exact.or_else(|| known.iter().find(|it| is_spelled(setting.name, it)))
            else {
                let fix = setting
                    .other_place()
                    .map_or_else(|| format!("use {}", known.join(", ")), String::from);
                return Err(setting
                    .fault(format!("unknown setting {} {place}; {fix}", quoted(setting.name))));
            };
            if settings.get(name).is_some() {
                return Err(setting.fault(format!("`{name}` is given twice {place}; keep one")));
            }
            settings.0.push(Setting { name, ..setting });
        }
        Ok(settings)
    }

    pub(super) fn get(&self, name: &str) -> Option<Setting<'a>> {
        self.0.iter().find(|setting| setting.name == name).copied()
    }

    /// `None` if it is not given.
    pub(super) fn read<T>(
        &self,
        name: &str,
        read: impl FnOnce(Setting<'a>) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        self.get(name).map(read).transpose()
    }
}

impl<'a> Setting<'a> {
    pub(super) fn fault(self, reason: impl Into<String>) -> Fault {
        Fault::new(self.at, reason)
    }

    /// The fix for a setting that is unknown where it stands, if it is a common slip.
    fn other_place(self) -> Option<&'static str> {
        let is_one_of = |names: &[&str]| names.iter().any(|name| is_spelled(self.name, name));
        let is_a_rule = self.value.get("key").is_some();
        [
            (is_one_of(&["quota_headers"]), "move it above the file's first table"),
            (
                is_one_of(&["burst", "queue", "algorithm"]),
                "write it in the quota, as in \"10/s burst=20\"",
            ),
            (is_one_of(&["enabled", "disabled"]), "to refuse nobody, use dry_run = true"),
            (is_a_rule, "write a rule as [rule.NAME], and a name with a dot as [rule.\"api.v1\"]"),
        ]
        .into_iter()
        .find_map(|(applies, fix)| applies.then_some(fix))
    }

    /// For its errors.
    pub(super) fn called(self, name: &'a str) -> Self {
        Self { name, ..self }
    }

    /// `example` says what is accepted, here and below.
    fn misfit(self, example: &str) -> Fault {
        let name = self.name.escape_debug();
        let found = match self.value {
            DeValue::String(text) => quoted(text),
            DeValue::Array(items) if items.is_empty() => "an empty list".into(),
            DeValue::Array(_) => "a list".into(),
            DeValue::Integer(number) => number.to_string(),
            other => format!("a {}", other.type_str()),
        };
        self.fault(format!("`{name}` cannot be {found}; use {example}"))
    }

    pub(super) fn table(self, example: &str) -> Result<&'a DeTable<'a>, Fault> {
        self.value.as_table().ok_or_else(|| self.misfit(example))
    }

    /// Of a table whose names are the operator's.
    pub(super) fn entries(self, example: &str) -> Result<Vec<Self>, Fault> {
        self.table(example).map(entries)
    }

    pub(super) fn as_text(self) -> Option<&'a str> {
        self.value.as_str().map(str::trim)
    }

    pub(super) fn text(self, example: &str) -> Result<&'a str, Fault> {
        let text = self.as_text().ok_or_else(|| self.misfit(example))?;
        self.check_encoding(text).map(|()| text)
    }

    pub(super) fn check_encoding(self, text: &str) -> Result<(), Fault> {
        match text.contains(char::REPLACEMENT_CHARACTER) {
            true => Err(self.fault(format!("{} is garbled; save the file as UTF-8", quoted(text)))),
            false => Ok(()),
        }
    }

    /// The error of `parse` goes on from the value, as in "is too long".
    pub(super) fn parse<T, E: Into<String>>(
        self,
        example: &str,
        parse: impl FnOnce(&'a str) -> Result<T, E>,
    ) -> Result<T, Fault> {
        let text = self.text(example)?;
        parse(text)
            .map_err(|why| self.fault(format!("the {} {} {}", self.name, quoted(text), why.into())))
    }

    /// One value, or a list that is not empty.
    pub(super) fn each<T>(
        self,
        example: &str,
        mut read: impl FnMut(Self) -> Result<T, Fault>,
    ) -> Result<Vec<T>, Fault> {
        match self.value {
            DeValue::Array(items) if items.is_empty() => Err(self.misfit(example)),
            DeValue::Array(items) => items
                .iter()
                .map(|it| read(Self { at: it.span().start, value: it.get_ref(), ..self }))
                .collect(),
            _ => Ok(vec![read(self)?]),
        }
    }

    pub(super) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, Fault> {
        let is_chosen =
            |(name, _): &&(&str, T)| self.as_text().is_some_and(|it| is_spelled(it, name));
        let names = || Vec::from_iter(choices.iter().map(|(name, _)| format!("{name:?}")));
        choices
            .iter()
            .find(is_chosen)
            .map(|it| it.1)
            .ok_or_else(|| self.misfit(&names().join(" or ")))
    }

    pub(super) fn flag(self) -> Result<bool, Fault> {
        let in_quotes = || self.as_text()?.to_ascii_lowercase().parse().ok();
        self.value.as_bool().or_else(in_quotes).ok_or_else(|| self.misfit("true or false"))
    }

    pub(super) fn count(self, example: &str) -> Result<usize, Fault> {
        let count = match self.value {
            DeValue::Integer(number) => u32::from_str_radix(number.as_str(), number.radix()).ok(),
            _ => self.as_text().and_then(|text| text.parse().ok()),
        };
        count.map(|count| count as usize).ok_or_else(|| self.misfit(example))
    }

    pub(super) fn time(self) -> Result<Duration, Fault> {
        const EXAMPLE: &str = "a time with its unit, such as \"2s\" or \"1h30m\"";
        let text = self.text(EXAMPLE)?;
        let is_one_number = |pair: &[&str]| {
            pair[0].ends_with(char::is_numeric) && pair[1].starts_with(char::is_numeric)
        };
        let words = Vec::from_iter(text.split_whitespace());
        // A unit alone stands for one of it only in a quota. And "1 30s" is not 130 seconds.
        if !text.contains(char::is_numeric)
            || text.ends_with(char::is_numeric)
            || text.len() > 80
            || words.windows(2).any(is_one_number)
        {
            return Err(self.misfit(EXAMPLE));
        }
        span(self.name, &words.concat()).map(Duration::from_nanos).map_err(|why| self.fault(why))
    }
}
