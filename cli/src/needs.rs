//! What rules need of a log, and the requests that are made of its lines.

use http::{
    HeaderName,
    header::{AUTHORIZATION, COOKIE, HOST},
    request::Parts,
};
use tower_weir::{
    Head,
    config::{FileRule, LimitsFile},
};

use crate::{
    log::{Entry, Logged},
    request,
};

#[derive(Clone, Copy, PartialEq)]
enum Need {
    Address,
    /// By its position among those that are wanted.
    Header(usize),
}

pub struct Needs {
    /// The proxies' header comes first.
    pub headers: Vec<HeaderName>,
    forwarded_header: Option<HeaderName>,
    /// For each rule. An error is why no log can answer it.
    of_rules: Vec<Result<Vec<Need>, String>>,
    /// Which of them the latest line has answered, and which any has.
    in_this_line: Vec<Need>,
    in_any_line: Vec<Need>,
    spare: Option<Parts>,
}

impl Needs {
    pub fn of(file: &LimitsFile) -> Self {
        let forwarded_header = file.forwarded_header().cloned();
        let (mut headers, closures) = (Vec::from_iter(forwarded_header.clone()), file.closures());
        let of_rules =
            file.rules().iter().map(|rule| needs_of(rule, &closures, &mut headers)).collect();
        let (in_this_line, in_any_line) = Default::default();
        Self { headers, forwarded_header, of_rules, in_this_line, in_any_line, spare: None }
    }

    /// Give it back with [`recycle`](Self::recycle), which spares the next its allocations.
    pub fn request(&mut self, entry: Entry<'_>) -> Head {
        let mut parts = self.spare.take().unwrap_or_else(request::blank);
        (parts.method, parts.uri) = (entry.method, entry.uri);
        parts.headers.clear();
        self.in_this_line.clear();
        self.in_this_line.extend(entry.client.map(|_| Need::Address));
        for (at, (name, logged)) in self.headers.iter().zip(entry.headers).enumerate() {
            if let Logged::Value(value) = logged {
                parts.headers.insert(name, value.clone());
            }
            self.in_this_line
                .extend((!matches!(logged, Logged::Unknown)).then_some(Need::Header(at)));
        }
        for need in &self.in_this_line {
            if !self.in_any_line.contains(need) {
                self.in_any_line.push(*need);
            }
        }
        request::set_client(&mut parts, entry.client, self.forwarded_header.as_ref());
        parts.into()
    }

    pub fn recycle(&mut self, request: Head) {
        self.spare = Some(request.into());
    }

    /// By the latest line.
    pub fn is_answered(&self, rule: usize) -> bool {
        self.of_rules[rule]
            .as_ref()
            .is_ok_and(|needs| needs.iter().all(|it| self.in_this_line.contains(it)))
    }

    /// The rules are played all the same, since a server may have logged the forwarded address.
    pub fn note_on_proxies(&self) -> Option<String> {
        let header = self.forwarded_header.as_ref()?;
        (!self.in_any_line.contains(&Need::Header(0))).then(|| {
            format!(
                "The log does not have the header {header}, so a proxy in it counts as one client."
            )
        })
    }

    /// Why no line has answered the rule, if none has.
    pub fn why_unanswered(&self, rule: usize) -> Option<String> {
        match &self.of_rules[rule] {
            Err(why) => Some(why.clone()),
            Ok(needs) => Some(match needs.iter().find(|it| !self.in_any_line.contains(it))? {
                Need::Address => "the log has no addresses".into(),
                Need::Header(at) => {
                    format!("the log does not have the header {}", self.headers[*at])
                }
            }),
        }
    }
}

fn needs_of(
    rule: &FileRule,
    closures: &[&str],
    headers: &mut Vec<HeaderName>,
) -> Result<Vec<Need>, String> {
    if rule.quota().is_none() {
        return Err("a log does not tell how many requests would have run at once".into());
    }
    let mut needs = Vec::new();
    for source in rule.key_sources() {
        let header = match source.split_once(':').unwrap_or((&source, "")) {
            _ if closures.contains(&&*source) => {
                return Err(format!("{source} is a closure of the service"));
            }
            ("ip", _) => {
                needs.push(Need::Address);
                continue;
            }
            ("header", name) => name.parse().map_err(|_| format!("{name} is no header"))?,
            ("cookie", _) => COOKIE,
            ("bearer", _) => AUTHORIZATION,
            ("host", _) => HOST,
            _ => continue,
        };
        needs.push(Need::Header(headers.iter().position(|it| *it == header).unwrap_or_else(
            || {
                headers.push(header);
                headers.len() - 1
            },
        )));
    }
    Ok(needs)
}
