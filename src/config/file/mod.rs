//! A file of limits, read and checked. Nothing here counts.

mod reading;
mod rule;
mod scope;
mod setting;
mod text;

use std::{collections::BTreeSet, fmt, path::Path};

use http::HeaderName;
pub use rule::FileRule;
pub(super) use rule::{Limit, RateLimit, SlotLimit};
pub(super) use text::read_bytes;

use self::{
    reading::Needs,
    setting::{Setting, Settings},
    text::{Fault, Lines, quoted},
};
use super::matching::Exempt;
use crate::{
    error::Error,
    layer::{head::TrustedProxies, rate::QuotaHeaders},
};

const MOST_RULES: usize = 10_000;

const DIALECTS: [(&str, QuotaHeaders); 3] = [
    ("draft12", QuotaHeaders::Draft12),
    ("draft8", QuotaHeaders::Draft8),
    ("x-ratelimit", QuotaHeaders::XRateLimit),
];

/// A file that has been checked, for a tool that has neither the service's closures nor its Redis.
///
/// ```
/// use tower_weir::config::LimitsFile;
///
/// let file = LimitsFile::parse("[rule.api]\nkey = 'account'\nquota = '100/min'\nshared = true")?;
/// assert_eq!(file.rules()[0].name(), "api");
/// assert_eq!(file.closures(), ["account"]);
///
/// let error = LimitsFile::parse("[rule.api]\nkey = 'ip'\nquota = 100").unwrap_err();
/// assert!(error.to_string().starts_with("line 3: "));
/// # Ok::<(), tower_weir::Error>(())
/// ```
#[derive(Clone)]
pub struct LimitsFile {
    pub(super) rules: Vec<FileRule>,
    pub(super) dialect: Option<QuotaHeaders>,
    pub(super) proxies: Option<TrustedProxies>,
    pub(super) exempt: Exempt,
    /// Those three as text, for a reload to compare and to log.
    pub(super) for_all_rules: String,
    /// With the numbers of their lines.
    needs: Needs,
}

impl LimitsFile {
    /// Checks `text`.
    ///
    /// # Errors
    ///
    /// The first thing that is wrong, with its line and what is accepted. Also if there is no rule, or there
    /// are over 10,000 or over 4 MiB.
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text.len() > text::LONGEST {
            return Err(Error::config(text::too_long()));
        }
        let text = text.trim_start_matches('\u{feff}');
        let lines = Lines::of(text);
        let mut file =
            Self::of_text(text).map_err(|it| at_line(lines.number_at(it.at), it.reason))?;
        let Needs { closures, redis } = &mut file.needs;
        closures
            .iter_mut()
            .map(|(_, at)| at)
            .chain(redis)
            .for_each(|at| *at = lines.number_at(*at));
        Ok(file)
    }

    /// Checks the file at `path`, which is UTF-8, or UTF-16 with a byte-order mark.
    ///
    /// # Errors
    ///
    /// If it cannot be read, and as for [`parse`](Self::parse). The error starts with the path.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        Self::of_bytes(&read_bytes(path)).map_err(|error| in_file(path, &error))
    }

    /// In the order of the file.
    pub fn rules(&self) -> &[FileRule] {
        &self.rules
    }

    /// The names of the closures that the rules use, in alphabetical order. The service has to
    /// [give](super::LimitsBuilder::key) each.
    pub fn closures(&self) -> Vec<&str> {
        let names = self.needs.closures.iter().map(|(name, _)| name.as_str());
        BTreeSet::from_iter(names).into_iter().collect()
    }

    /// The header that its `[proxies]` name.
    pub fn forwarded_header(&self) -> Option<&HeaderName> {
        self.proxies.as_ref().map(TrustedProxies::header)
    }

    pub(super) fn of_bytes(read: &Result<Vec<u8>, String>) -> Result<Self, Error> {
        Self::parse(&text::decode(read.as_ref().map_err(Error::config)?))
    }

    /// Checks that the program has what the file needs.
    pub(super) fn check_against(
        &self,
        closures: &BTreeSet<&str>,
        has_redis: bool,
    ) -> Result<(), Error> {
        if let Some((name, line)) = self.needs.closures.iter().find(|it| !closures.contains(&*it.0))
        {
            let own = closures.iter().map(|name| format!("{name}, "));
            let reason = format!(
                "the key {} is unknown; use {}ip, header:NAME, query:NAME, cookie:NAME, param:NAME, \
                 bearer, host, path or all, or give the program a closure of that name",
                quoted(name),
                String::from_iter(own),
            );
            return Err(at_line(*line, reason));
        }
        let lacks_redis = "`shared` needs Redis, and the program has none; remove it, or call `redis` on \
                           the builder, with the feature of that name";
        self.needs
            .redis
            .filter(|_| !has_redis)
            .map_or(Ok(()), |line| Err(at_line(line, lacks_redis)))
    }

    fn of_text(text: &str) -> Result<Self, Fault> {
        let table = text::table(text)?;
        let known = ["rule", "exempt", "proxies", "quota_headers"];
        let file = Settings::new(&table, "outside a [rule.NAME]", &known)?;
        let dialect = file.read("quota_headers", |it| it.choice(&DIALECTS))?;
        let (proxies, proxies_text) = file.read("proxies", scope::proxies)?.unzip();
        let exempt = file.read("exempt", scope::exempt)?.unwrap_or_default();
        let paths = Vec::from_iter(exempt.paths.iter().map(ToString::to_string));
        let for_all_rules = format!(
            "quota_headers: {dialect:?}, proxies: {proxies_text:?}, exempt: {paths:?} and {:?}",
            exempt.addresses
        );
        let mut needs = Needs::default();
        let rules =
            listed_rules(file.get("rule"))?.into_iter().map(|it| reading::rule(it, &mut needs));
        Ok(Self {
            rules: rules.collect::<Result<_, _>>()?,
            dialect,
            proxies,
            exempt,
            for_all_rules,
            needs,
        })
    }
}

fn listed_rules(table: Option<Setting<'_>>) -> Result<Vec<Setting<'_>>, Fault> {
    let entries =
        table.map(|it| it.entries("a table [rule.NAME] for each rule, in single brackets"));
    let rules = entries.transpose()?.unwrap_or_default();
    if let Some(one_too_many) = rules.get(MOST_RULES) {
        return Err(one_too_many.fault(format!("a file has {MOST_RULES} rules at most")));
    }
    // A file that was cut short must not turn all limits off.
    let none = "there is no rule; add a [rule.NAME] with a key and a quota, and to refuse nobody, \
                give it dry_run = true";
    if rules.is_empty() { Err(Fault::new(0, none)) } else { Ok(rules) }
}

fn at_line(line: usize, reason: impl fmt::Display) -> Error {
    Error::config(format!("line {line}: {reason}"))
}

pub(super) fn in_file(path: &Path, error: &Error) -> Error {
    Error::new(error.kind(), format!("{}: {error}", path.display()))
}

impl fmt::Debug for LimitsFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LimitsFile {{ {}, rules: {:?} }}", self.for_all_rules, self.rules)
    }
}
