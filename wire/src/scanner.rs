//! Reads the text of a condition, in any of the protocols, as symbols, words and quoted strings.

use crate::odata::filter::Comparison;
use crate::{Result, malformed};

/// What a word may hold besides letters and digits. With these, a number or a date is one word too.
const WORD_PUNCTUATION: &str = "_-+.:$";
/// The longer ones come first.
const OPERATORS: [(&str, Comparison); 7] = [
    ("<>", Comparison::Ne),
    ("!=", Comparison::Ne),
    ("<=", Comparison::Le),
    (">=", Comparison::Ge),
    ("<", Comparison::Lt),
    (">", Comparison::Gt),
    ("=", Comparison::Eq),
];

/// A position in the text of a condition. The parser copies it to look ahead, or to report an error at an earlier place.
///
/// Each `accept_` method passes over white space and its token if that comes next, and otherwise stays where it is.
#[derive(Clone, Copy)]
pub(crate) struct Scanner<'a> {
    /// What errors call the text, such as `$filter`.
    label: &'static str,
    text: &'a str,
    /// The end of `text` that has not been read yet.
    rest: &'a str,
}

/// The name of a property, and the place to which an error about it points.
pub(crate) struct Name<'a> {
    pub(crate) text: &'a str,
    pub(crate) start: Scanner<'a>,
}

impl<'a> Scanner<'a> {
    /// Starts at the beginning of the text.
    pub(crate) fn new(label: &'static str, text: &'a str) -> Self {
        Self { label, text, rest: text }
    }

    /// Tells whether only white space is left.
    pub(crate) fn is_at_end(&self) -> bool {
        self.rest.trim().is_empty()
    }

    /// Tells whether the symbol comes next, with no white space before it.
    pub(crate) fn touches(&self, symbol: char) -> bool {
        self.rest.starts_with(symbol)
    }

    /// Tells whether the symbol comes next, after any white space.
    pub(crate) fn is_at(&self, symbol: char) -> bool {
        self.rest.trim_start().starts_with(symbol)
    }

    /// Fails with a message that says what should have come next, and at which character.
    pub(crate) fn expected<T>(&self, what: &str) -> Result<T> {
        let offset = self.text.len() - self.rest.trim_start().len();
        let position = self.text[..offset].chars().count() + 1;
        malformed(format!("{}: expected {what} at position {position}", self.label))
    }

    /// Passes over the symbol if it comes next, and tells whether it did.
    pub(crate) fn accept_symbol(&mut self, symbol: char) -> bool {
        let Some(rest) = self.rest.trim_start().strip_prefix(symbol) else {
            return false;
        };
        self.rest = rest;
        true
    }

    /// Passes over the symbol, and fails if something else comes next.
    pub(crate) fn require_symbol(&mut self, symbol: char) -> Result<()> {
        if self.accept_symbol(symbol) { Ok(()) } else { self.expected(&format!("`{symbol}`")) }
    }

    /// Reads the next word. It is empty if a symbol or the end comes next.
    pub(crate) fn word(&mut self) -> &'a str {
        let ends_word = |character: char| !character.is_alphanumeric() && !WORD_PUNCTUATION.contains(character);
        let text = self.rest.trim_start();
        let (word, rest) = text.split_at(text.find(ends_word).unwrap_or(text.len()));
        self.rest = rest;
        word
    }

    /// Passes over the keyword if it comes next, whatever its case, and tells whether it did.
    pub(crate) fn accept_keyword(&mut self, keyword: &str) -> bool {
        let mut ahead = *self;
        if !ahead.word().eq_ignore_ascii_case(keyword) {
            return false;
        }
        *self = ahead;
        true
    }

    /// Passes over the keyword, and fails if something else comes next.
    pub(crate) fn require_keyword(&mut self, keyword: &str) -> Result<()> {
        if self.accept_keyword(keyword) { Ok(()) } else { self.expected(&format!("`{keyword}`")) }
    }

    /// Reads a string, and fails if something else comes next.
    pub(crate) fn require_string(&mut self) -> Result<String> {
        match self.accept_string()? {
            Some(string) => Ok(string),
            None => self.expected("a quoted string"),
        }
    }

    /// Reads the name of a property. It is a word, or any text in square brackets.
    pub(crate) fn property_name(&mut self) -> Result<Name<'a>> {
        let is_in_brackets = self.accept_symbol('[');
        let start = *self;
        let name = if is_in_brackets { self.text_before(']').unwrap_or_default() } else { self.word() };

        if name.trim().is_empty() || name.starts_with('$') {
            return start.expected("a property name");
        }
        Ok(Name { text: name.trim(), start })
    }

    /// Reads a string if one comes next. It stands in either kind of quote, and a doubled quote stands for itself.
    pub(crate) fn accept_string(&mut self) -> Result<Option<String>> {
        let quote = if self.accept_symbol('\'') {
            '\''
        } else if self.accept_symbol('"') {
            '"'
        } else {
            return Ok(None);
        };

        let mut string = String::new();
        while let Some(piece) = self.text_before(quote) {
            string.push_str(piece);
            let Some(after_doubled_quote) = self.rest.strip_prefix(quote) else {
                return Ok(Some(string));
            };
            string.push(quote);
            self.rest = after_doubled_quote;
        }

        self.rest = "";
        self.expected("a closing quote")
    }

    /// Reads a string in double quotes if one comes next. A backslash in it keeps a quote or a backslash plain.
    pub(crate) fn accept_escaped_string(&mut self) -> Result<Option<String>> {
        if !self.accept_symbol('"') {
            return Ok(None);
        }
        let string = self.escaped_text_before('"');
        if !self.accept_symbol('"') {
            return self.expected("a closing quote");
        }
        Ok(Some(string))
    }

    /// Reads up to the next `end`, or else to the end of all. A backslash keeps that, a brace or a backslash plain.
    pub(crate) fn escaped_text_before(&mut self, end: char) -> String {
        let mut text = String::new();
        let mut characters = self.rest.chars();
        while let Some(mut character) = characters.next().filter(|character| *character != end) {
            if character == '\\' && characters.as_str().starts_with([end, '{', '\\']) {
                character = characters.next().unwrap_or(character);
            }
            text.push(character);
            self.rest = characters.as_str();
        }
        text
    }

    /// Reads an operator such as `<=`, if one comes next.
    pub(crate) fn accept_operator(&mut self) -> Option<Comparison> {
        for (symbols, comparison) in OPERATORS {
            let mut ahead = *self;
            if symbols.chars().all(|symbol| ahead.accept_symbol(symbol)) {
                *self = ahead;
                return Some(comparison);
            }
        }
        None
    }

    /// Reads an operator, and fails if something else comes next.
    pub(crate) fn require_operator(&mut self) -> Result<Comparison> {
        self.accept_operator().map_or_else(|| self.expected("an operator such as `=`"), Ok)
    }

    /// Returns all that has not been read yet.
    pub(crate) fn rest(&self) -> &'a str {
        self.rest
    }

    /// Reads up to the next `end` and passes over that too, or returns `None` if there is none.
    pub(crate) fn text_before(&mut self, end: char) -> Option<&'a str> {
        let (text, rest) = self.rest.split_once(end)?;
        self.rest = rest;
        Some(text)
    }
}
