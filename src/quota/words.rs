//! Cutting a quota's text into words.

use super::{
    count::short_form,
    units::{self, is_number, is_numeric, is_one_of},
};

/// After a count these mean `/`, as `per` does anywhere.
const BEFORE_A_PERIOD: [&str; 4] = ["a", "an", "each", "every"];

/// Splits at white space, except around `/` and `=`, between a number and its unit, and between a
/// count and its period.
pub(super) fn words(text: &str) -> Vec<String> {
    let is_unit = |piece: &str| units::unit(piece).is_some() || units::is_month(piece);
    let mut words = Vec::<String>::new();
    for piece in unwrapped(text).split_whitespace() {
        let follows_count = words.last().is_some_and(|word| lacks_period(word));
        let is_slash = piece.eq_ignore_ascii_case("per")
            || (follows_count && is_one_of(&BEFORE_A_PERIOD, piece));
        let piece = if is_slash { "/" } else { piece };
        match words.last_mut() {
            Some(word)
                if word.ends_with(['/', '='])
                    || piece.starts_with(['/', '='])
                    || (word.ends_with(is_numeric) && is_unit(piece))
                    // nginx's `10 r/s`.
                    || (follows_count && matches!(piece.split('/').next(), Some("r" | "R"))) =>
            {
                word.push_str(piece);
            }
            // `100 calls/h` or `40k TPM`.
            Some(word) if follows_count && piece.starts_with(char::is_alphabetic) => {
                word.extend([" ", piece]);
            }
            // `10 every 5 secnds` stays one word, so that the error quotes the unit.
            Some(word) if lacks_unit(word) && piece.starts_with(char::is_alphabetic) => {
                word.extend([" ", piece]);
            }
            // `1 000/h` stays one word, so that the error quotes the whole number.
            Some(word) if piece.starts_with(is_numeric) && is_number(word) => {
                word.extend([" ", piece]);
            }
            _ => words.push(piece.to_owned()),
        }
    }
    words
}

fn lacks_period(word: &str) -> bool {
    word.starts_with(is_numeric) && !word.contains('/') && short_form(word).is_none()
}

fn lacks_unit(word: &str) -> bool {
    word.split_once('/').is_some_and(|(_, period)| period.chars().all(is_numeric))
}

/// Without the byte-order mark that editors on Windows put at the start of a file, and the quotes
/// that `cmd` and Docker's `--env-file` leave in a variable.
fn unwrapped(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}').trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
