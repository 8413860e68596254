//! A caller's patterns, in the forms that PostgreSQL matches.

use chunkvault_wire::odata::filter::{Pattern, Words};

/// Returns the bytes of a [`Pattern`] as the pattern of a LIKE.
pub fn for_like(pattern: &[u8]) -> String {
    let mut like = Vec::with_capacity(pattern.len());
    for &byte in pattern {
        match byte {
            Pattern::ANY_TEXT => like.push(b'%'),
            Pattern::ANY_CHARACTER => like.push(b'_'),
            b'%' | b'_' | b'\\' => like.extend([b'\\', byte]),
            plain => like.push(plain),
        }
    }
    String::from_utf8_lossy(&like).into_owned()
}

/// Returns the regular expression that finds the words in what the function `spaced_words` makes of a text. A word has
/// only letters, digits and `*`, so nothing in it needs an escape.
pub fn for_words(words: &Words) -> String {
    let each = words.wanted.split(' ').map(|word| format!(" (?! ){}", word.replace('*', "[^ ]*")));
    if words.is_strict {
        return format!("{} ", each.collect::<Vec<_>>().join("(?: .*)?"));
    }
    let anywhere: String = each.map(|word| format!("(?=.*{word} )")).collect();
    format!("^{anywhere}")
}
