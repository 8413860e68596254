//! The lists of entity tags in If-Match and If-None-Match.

/// Whether a weak tag, such as `W/"a"`, counts as equal to `"a"`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Strong,
    Weak,
}

/// Whether the header is `*`, which some clients put in quotes.
pub fn is_any(header: &str) -> bool {
    header.trim().trim_matches('"') == "*"
}

/// Whether the header names `tag`, which is given without its quotes, or names any tag.
pub fn lists(header: &str, tag: &str, comparison: Comparison) -> bool {
    header.split(',').map(str::trim).any(|listed| {
        let listed = listed.strip_prefix("W/").filter(|_| comparison == Comparison::Weak).unwrap_or(listed);
        is_any(listed) || listed.trim_matches('"') == tag
    })
}
