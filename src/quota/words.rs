//! Cutting a quota's text into words.

use super::units::{self, is_numeric};

/// Splits at white space, except around `/` and `=` and between a number and its unit.
pub(super) fn words(text: &str) -> Vec<String> {
    let is_number =
        |word: &str| word.strip_suffix(['k', 'K', 'M']).unwrap_or(word).chars().all(is_numeric);
    let is_unit = |piece: &str| units::unit(piece).is_some() || units::is_month(piece);
    let mut words = Vec::<String>::new();
    for piece in unwrapped(text).split_whitespace() {
        let piece = if piece.eq_ignore_ascii_case("per") { "/" } else { piece };
        match words.last_mut() {
            Some(word)
                if word.ends_with(['/', '='])
                    || piece.starts_with(['/', '='])
                    || (word.ends_with(is_numeric) && is_unit(piece))
                    // `100 requests/s`, `100 rpm`, or nginx's `10 r/s`.
                    || (piece.starts_with(['r', 'R']) && is_number(word)) =>
            {
                word.push_str(piece);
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

/// Without the byte-order mark that editors on Windows put at the start of a file, and the quotes
/// that `cmd` and Docker's `--env-file` leave in a variable.
fn unwrapped(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}').trim();
    let inside = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    inside('"').or_else(|| inside('\'')).unwrap_or(text)
}
