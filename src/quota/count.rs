//! The words that people put after a count, as in `100 calls per hour` or `40k TPM`.

use super::units::{is_number, number_and_rest};

/// Each stands for 1. Any other word may scale the count, as `MB` and `million` do.
const NOUNS: [&str; 20] = [
    "req",
    "reqs",
    "request",
    "requests",
    "call",
    "calls",
    "token",
    "tokens",
    "query",
    "queries",
    "transaction",
    "transactions",
    "message",
    "messages",
    "attempt",
    "attempts",
    "operation",
    "operations",
    "time",
    "times",
];

/// Of requests, tokens or transactions, and queries.
const SHORT_FORMS: [([&str; 3], &str); 4] = [
    (["rps", "tps", "qps"], "s"),
    (["rpm", "tpm", "qpm"], "min"),
    (["rph", "tph", "qph"], "h"),
    (["rpd", "tpd", "qpd"], "day"),
];

/// `40k TPM` as `40k` and `min`.
pub(super) fn short_form(word: &str) -> Option<(&str, &str)> {
    SHORT_FORMS.iter().find_map(|(forms, period)| Some((before(word, forms)?, *period)))
}

/// `100 calls` as `100`.
pub(super) fn without_noun(count: &str) -> Result<&str, String> {
    let bare = before(count, &NOUNS).unwrap_or(count);
    let (number, rest) = number_and_rest(bare);
    let unit =
        ["k ", "K ", "M "].iter().find_map(|it| rest.strip_prefix(it)).unwrap_or(rest).trim();
    let is_words = unit.chars().all(|it| it.is_alphabetic() || it == ' ');
    // Those are part of the number, or a slip that its own error explains.
    if number.is_empty() || !is_words || matches!(unit, "" | "k" | "K" | "m" | "M") {
        return Ok(bare);
    }
    Err(format!(
        "unknown unit {unit:?}; a quota counts requests or their costs, so write a plain number, \
         such as 500, or 25M for 25 million bytes"
    ))
}

/// What comes before one of `ends`, in any case, if that is a word of its own or follows a number.
fn before<'a>(text: &'a str, ends: &[&str]) -> Option<&'a str> {
    ends.iter().find_map(|end| {
        let (start, found) = text.split_at_checked(text.len().checked_sub(end.len())?)?;
        let is_apart = start.ends_with(' ') || (!start.is_empty() && is_number(start));
        (is_apart && found.eq_ignore_ascii_case(end)).then(|| start.trim_end())
    })
}
