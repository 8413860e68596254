//! The patterns of `--exclude`.

use std::str::FromStr;

use glob::{MatchOptions, Pattern};

const MATCHING: MatchOptions =
    MatchOptions { case_sensitive: true, require_literal_separator: true, require_literal_leading_dot: false };

/// One pattern. With no slash it means a name at any depth, and with one a path. A slash at its end means folders only.
#[derive(Clone)]
pub struct Exclusion {
    pattern: Pattern,
    /// The pattern as it was typed, since a name may well hold a bracket.
    text: String,
    pub is_path: bool,
    is_for_folders: bool,
}

impl FromStr for Exclusion {
    type Err = String;

    fn from_str(typed: &str) -> Result<Self, String> {
        let text = typed.trim_end_matches('/');
        let is_path = text.contains('/');
        let text = text.trim_start_matches("./").trim_start_matches('/');
        if text.is_empty() {
            return Err("expected a name or a pattern, such as target or *.tmp".into());
        }
        let pattern = Pattern::new(text).or_else(|_| Pattern::new(&Pattern::escape(text)));
        let pattern = pattern.map_err(|error| error.to_string())?;
        Ok(Self { pattern, text: text.into(), is_path, is_for_folders: typed.ends_with('/') })
    }
}

impl Exclusion {
    /// Whether it covers something. `ways` are the paths by which a user may know that, which all end in its name.
    pub fn covers(&self, ways: &[&str], is_folder: bool) -> bool {
        let matches = |way: &&str| {
            let subject = if self.is_path { way } else { way.rsplit('/').next().unwrap_or(way) };
            subject == self.text || self.pattern.matches_with(subject, MATCHING)
        };
        (is_folder || !self.is_for_folders) && ways.iter().any(matches)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_means_a_name_anywhere_or_a_path_from_the_top() {
        let covers =
            |pattern: &str| pattern.parse::<Exclusion>().unwrap().covers(&["a/b/c[1].o", "tree/a/b/c[1].o"], false);
        for pattern in ["*.o", "c[1].o", "c???.o", "a/b/*", "./a/*/*.o", "/a/**", "**/*.o", "tree/a/b/c*"] {
            assert!(covers(pattern), "{pattern}");
        }
        for pattern in ["c", "*.O", "b/*.o", "a/*.o", "*.o/", "["] {
            assert!(!covers(pattern), "{pattern}");
        }
    }
}
