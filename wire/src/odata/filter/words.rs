//! A search for whole words in a text.

use std::borrow::Cow;

use crate::text::fold_case;
use crate::{Result, too_complex};

/// A search goes through a text once for each word.
const MAX_WORDS: usize = 16;
const MAX_BYTES: usize = 500;
/// Stands for any letters within one word.
const WILDCARD: char = '*';

/// The words that a text must hold. A word is a run of letters and digits.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Words {
    /// The words, with a space between two.
    pub wanted: String,
    /// Whether the text must have them in this order, and with these capitals.
    pub is_strict: bool,
}

impl Words {
    /// Finds the words in what a user has typed. It gives none if there are no letters or digits.
    pub fn parse(text: &str, is_strict: bool) -> Result<Option<Self>> {
        let is_between_words = |character: char| !character.is_alphanumeric() && character != WILDCARD;
        let words: Vec<_> = text.split(is_between_words).filter(|word| !word.is_empty()).take(MAX_WORDS + 1).collect();
        let wanted = words.join(" ");
        if words.len() > MAX_WORDS || wanted.len() > MAX_BYTES {
            return too_complex(format!("a search has at most {MAX_WORDS} words, of {MAX_BYTES} bytes together"));
        }
        let wanted = if is_strict { wanted } else { fold_case(&wanted) };
        Ok((!wanted.is_empty()).then_some(Self { wanted, is_strict }))
    }

    /// Whether a text has all of the words.
    pub fn are_in(&self, text: &str) -> bool {
        let text: Cow<'_, str> = if self.is_strict { text.into() } else { fold_case(text).into() };
        let all_words = text.split(|character: char| !character.is_alphanumeric()).filter(|word| !word.is_empty());
        let mut words = all_words.clone();
        self.wanted.split(' ').all(|pattern| {
            if !self.is_strict {
                words = all_words.clone();
            }
            words.any(|word| fits(word, pattern))
        })
    }
}

fn fits(word: &str, pattern: &str) -> bool {
    let Some((first, after_first)) = pattern.split_once(WILDCARD) else { return word == pattern };
    let (middle, last) = after_first.rsplit_once(WILDCARD).unwrap_or(("", after_first));
    let Some(mut rest) = word.strip_prefix(first).and_then(|rest| rest.strip_suffix(last)) else { return false };
    for piece in middle.split(WILDCARD).filter(|piece| !piece.is_empty()) {
        let Some((_, after)) = rest.split_once(piece) else { return false };
        rest = after;
    }
    true
}
