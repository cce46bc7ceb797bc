//! A path in axum's syntax.

use std::fmt;

const LONGEST: usize = 1_024;

/// The router names parameters by letters, and panics past this.
const MOST_PARAMS: usize = 25;

#[derive(Clone, PartialEq)]
pub(in crate::config) struct Pattern {
    text: String,
    pub(in crate::config) shape: Shape,
    params: Vec<String>,
}

/// A pattern without the names of its parameters. Equal shapes match the same paths.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::config) struct Shape(Vec<Token>);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Token {
    Byte(u8),
    Param,
    Rest,
}

impl Pattern {
    /// It refuses what would match no request, or other ones than its writer thinks.
    pub(in crate::config) fn parse(text: &str) -> Result<Self, String> {
        check_spelling(text)?;
        let (mut tokens, mut params, mut rest) = (Vec::new(), Vec::new(), text);
        while let Some(at) = rest.find(['{', '}']) {
            tokens.extend(rest[..at].bytes().map(Token::Byte));
            rest = &rest[at..];
            if let Some(after) = rest.strip_prefix("{{").or(rest.strip_prefix("}}")) {
                tokens.push(Token::Byte(rest.as_bytes()[0]));
                rest = after;
                continue;
            }
            let (token, name, after) = read_param(rest)?;
            tokens.push(token);
            params.push(name.to_owned());
            rest = after;
        }
        tokens.extend(rest.bytes().map(Token::Byte));
        if tokens.contains(&Token::Byte(b'*')) {
            return Err(
                "has a * that would match only itself; write /files/{*rest} for all that is \
                        below a path, or /files/{name} for one segment"
                    .into(),
            );
        } else if params.len() > MOST_PARAMS {
            return Err(format!("has more than {MOST_PARAMS} parameters"));
        }
        let shape = Shape(tokens);
        matchit::Router::new()
            .insert(shape.route(), ())
            .map_err(|error| format!("is no route: {error}"))?;
        Ok(Self { text: text.into(), shape, params })
    }

    /// Which of its parameters has this name. The last counts, as for a handler.
    pub(in crate::config) fn position_of(&self, param: &str) -> Option<usize> {
        self.params.iter().rposition(|name| name == param)
    }
}

fn check_spelling(text: &str) -> Result<(), String> {
    let is_stray = |it: &char| it.is_whitespace() || it.is_control() || "?#<>`".contains(*it);
    if !text.starts_with('/') {
        Err("does not start with a slash; write a path such as /api/{*rest}".into())
    } else if text.len() > LONGEST {
        Err(format!("is longer than {LONGEST} bytes"))
    } else if let Some(name) = text.split('/').find_map(|segment| segment.strip_prefix(':')) {
        Err(format!("has a parameter in axum's old syntax; write {{{}}}", name.escape_debug()))
    } else if text.contains(",/") {
        Err("looks like several paths; write them as [\"/a\", \"/b\"]".into())
    } else if let Some(stray) = text.chars().find(is_stray) {
        Err(format!(
            "has {stray:?}, which no request's path has; leave the query out, percent-encode a space, \
             write a parameter as {{name}} and several paths as [\"/a\", \"/b\"]"
        ))
    } else {
        Ok(())
    }
}

/// The parameter at the start of `text`, its name, and what follows it.
fn read_param(text: &str) -> Result<(Token, &str, &str), &'static str> {
    const BRACES: &str = "has a brace that is no parameter; write {name}, or {*name} at the end";
    let (inside, after) = text.strip_prefix('{').and_then(|it| it.split_once('}')).ok_or(BRACES)?;
    let (token, name) =
        inside.strip_prefix('*').map_or((Token::Param, inside), |it| (Token::Rest, it));
    if name.is_empty() || name.contains(['{', '/', '*']) {
        Err(BRACES)
    } else if name.contains([':', '=', '[', '(', '\\']) {
        Err("has a pattern in a parameter, which would be taken for its name; write {name}")
    } else if token == Token::Rest && !after.is_empty() {
        Err("goes on after {*name}, which has to be its end")
    } else if !after.is_empty() && !after.starts_with('/') {
        Err("goes on after a parameter, which has to end its segment, as in /files/{name}")
    } else {
        Ok((token, name, after))
    }
}

impl Shape {
    /// For the router.
    pub(super) fn route(&self) -> String {
        let (mut route, mut names) = (Vec::new(), b'a'..=b'z');
        for token in &self.0 {
            match *token {
                Token::Byte(brace @ (b'{' | b'}')) => route.extend([brace; 2]),
                Token::Byte(byte) => route.push(byte),
                Token::Param => route.extend([b'{', names.next().unwrap_or(b'z'), b'}']),
                Token::Rest => route.extend(b"{*rest}"),
            }
        }
        String::from_utf8_lossy(&route).into()
    }

    /// Whether it parts from an `earlier` shape at a plain byte. No path then matches both, and a router
    /// that has both never needs to go back.
    pub(super) fn parts_plainly_from(&self, earlier: &Self) -> bool {
        let common = self.0.iter().zip(&earlier.0).take_while(|(one, other)| one == other).count();
        matches!(self.0.get(common), Some(Token::Byte(_)))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
