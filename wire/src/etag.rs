//! The lists of entity tags in the If-Match and If-None-Match headers.

use crate::text::unquote;

/// The two ways in which HTTP compares entity tags.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// A weak tag, such as `W/"a"`, differs from `"a"`.
    Strong,
    /// A weak tag counts as equal to the same tag without its `W/`.
    Weak,
}

/// Tells whether the header is `*`, which stands for any tag. Some clients put it in quotes.
pub fn is_any(header: &str) -> bool {
    unquote(header) == "*"
}

/// Tells whether the header lists `tag` or `*`. The tag is given without its quotes.
pub fn lists(header: &str, tag: &str, comparison: Comparison) -> bool {
    header.split(',').map(str::trim).any(|listed| {
        let listed = match comparison {
            Comparison::Strong => listed,
            Comparison::Weak => listed.strip_prefix("W/").unwrap_or(listed),
        };
        is_any(listed) || listed.trim_matches('"') == tag
    })
}
