//! The options after a URL's `?`. Clients in other languages each have their own, so URLs that are
//! copied from them hold many. To ignore one that is about TLS, the login or the database would
//! connect in another way than was meant, so those are honoured or an error.

use percent_encoding::percent_decode_str;
use redis::{ProtocolVersion, RedisConnectionInfo};

/// An unknown option with one of these in its name cannot be ignored.
const WEIGHTY: [&str; 12] = [
    "ssl",
    "tls",
    "cert",
    "verify",
    "secure",
    "cacrt",
    "keyfile",
    "auth",
    "pass",
    "user",
    "token",
    "credential",
];

#[derive(Default)]
pub(super) struct Query {
    pub(super) tls: Option<bool>,
    pub(super) login: Login,
    pub(super) sentinel_login: Login,
    database: Option<i64>,
    protocol: Option<ProtocolVersion>,
    /// The names of the options that mean nothing here.
    pub(super) ignored: Vec<String>,
}

#[derive(Default, PartialEq)]
pub(super) struct Login {
    user: Option<String>,
    password: Option<String>,
}

/// Whether `text` starts with an option whose value may hold an `@`.
pub(super) fn starts_with_login(text: &str) -> bool {
    let name = text.split_once('=').map(|(name, _)| name.to_ascii_lowercase());
    let name = name.as_deref().map(|name| name.trim_start_matches("sentinel_"));
    matches!(name, Some("user" | "username" | "pass" | "password"))
}

impl Query {
    /// No error holds an option's value.
    pub(super) fn read(text: &str) -> Result<Self, String> {
        let mut query = Self::default();
        for pair in text.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            let (name, value) = (name.trim(), percent_decode_str(value).decode_utf8_lossy());
            let wrong = |accepted: &str| format!("its option {name:?} has to be {accepted}");
            let word = value.trim().to_ascii_lowercase();
            match name.to_ascii_lowercase().as_str() {
                "ssl" | "tls" => match word.as_str() {
                    "true" | "1" | "yes" | "on" => set(&mut query.tls, true, name)?,
                    "false" | "0" | "no" | "off" => set(&mut query.tls, false, name)?,
                    _ => return Err(wrong("true or false")),
                },
                "user" | "username" => set(&mut query.login.user, value.into(), name)?,
                "pass" | "password" => set(&mut query.login.password, value.into(), name)?,
                "sentinel_username" => set(&mut query.sentinel_login.user, value.into(), name)?,
                "sentinel_password" => set(&mut query.sentinel_login.password, value.into(), name)?,
                "db" | "database" => {
                    let number: u32 = word.parse().map_err(|_| wrong("a database number"))?;
                    set(&mut query.database, number.into(), name)?;
                }
                "protocol" => match word.trim_start_matches("resp") {
                    "2" => set(&mut query.protocol, ProtocolVersion::RESP2, name)?,
                    "3" => set(&mut query.protocol, ProtocolVersion::RESP3, name)?,
                    _ => return Err(wrong("2 or 3")),
                },
                // It may be the end of a password with a raw `&`, so it is not shown.
                _ if !pair.contains('=') => {
                    if query.login.is_given() || query.sentinel_login.is_given() {
                        return Err("an option has no value; in a password, write & as %26".into());
                    }
                    query.ignored.push("(no value)".into());
                }
                lower if WEIGHTY.iter().any(|part| lower.contains(part)) => {
                    return Err(format!(
                        "its option {name:?} cannot be honoured; of those for TLS and the login \
                         there are ssl, username and password, and the builder takes certificates"
                    ));
                }
                _ => query.ignored.push(name.into()),
            }
        }
        Ok(query)
    }

    /// Adds the options to what the rest of the URL has said.
    pub(super) fn apply(
        &self,
        settings: RedisConnectionInfo,
    ) -> Result<RedisConnectionInfo, String> {
        let mut settings = self.login.apply(settings)?;
        if let Some(database) = self.database {
            if ![0, database].contains(&settings.db()) {
                return Err("its option \"db\" and its path name different databases".into());
            }
            settings = settings.set_db(database);
        }
        Ok(match self.protocol {
            Some(protocol) => settings.set_protocol(protocol),
            None => settings,
        })
    }
}

impl Login {
    pub(super) fn is_given(&self) -> bool {
        *self != Self::default()
    }

    pub(super) fn apply(
        &self,
        mut settings: RedisConnectionInfo,
    ) -> Result<RedisConnectionInfo, String> {
        let differs = |name: &str| format!("its option {name:?} differs from the one before the @");
        if let Some(user) = self.user.as_ref().filter(|user| !user.is_empty()) {
            if settings.username().is_some_and(|other| other != user) {
                return Err(differs("username"));
            }
            settings = settings.set_username(user);
        }
        if let Some(password) = self.password.as_ref().filter(|password| !password.is_empty()) {
            if settings.password().is_some_and(|other| other != password) {
                return Err(differs("password"));
            }
            settings = settings.set_password(password);
        }
        Ok(settings)
    }
}

fn set<T: PartialEq>(option: &mut Option<T>, value: T, name: &str) -> Result<(), String> {
    if option.as_ref().is_some_and(|before| *before != value) {
        return Err(format!("its option {name:?} is given twice"));
    }
    *option = Some(value);
    Ok(())
}
