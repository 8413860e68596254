//! The codes of languages, such as `de`, and the headers by which a caller chooses one.

use crate::text::excerpt;
use crate::{Result, malformed};

/// The language of a caller who names none, and the one that is shown where theirs is missing.
pub const ENGLISH: &str = "en";
const MAX_LISTED: usize = 50;

/// The translations that a reply is to show besides the caller's own language.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Languages {
    All,
    These(Vec<String>),
}

impl Languages {
    /// Parses `*`, or codes with commas between.
    pub fn parse(text: &str) -> Result<Self> {
        if text.trim() == "*" {
            return Ok(Self::All);
        }
        let codes: Vec<_> = text.split(',').take(MAX_LISTED + 1).map(parse_code).collect::<Result<_>>()?;
        if codes.len() > MAX_LISTED {
            return malformed(format!("name at most {MAX_LISTED} languages, or *"));
        }
        Ok(Self::These(codes))
    }

    /// Tells whether a language is among them.
    pub fn includes(&self, language: &str) -> bool {
        match self {
            Self::All => true,
            Self::These(codes) => codes.iter().any(|code| code == language),
        }
    }
}

/// Parses the code of a language, which has two or three letters, and returns it in lower case.
pub fn parse_code(text: &str) -> Result<String> {
    let code = text.trim();
    if !matches!(code.len(), 2 | 3) || !code.bytes().all(|byte| byte.is_ascii_alphabetic()) {
        return malformed(format!("{} is not the code of a language, such as de", excerpt(text)));
    }
    Ok(code.to_ascii_lowercase())
}

/// Returns the language that a header such as `de-CH, en;q=0.8` likes best, without its region.
pub fn preferred(header: &str) -> Option<String> {
    let mut best = None;
    let mut best_quality = 0.0;
    for entry in header.split(',') {
        let (tag, weight) = entry.split_once(';').unwrap_or((entry, "q=1"));
        let quality: f32 = weight.trim().trim_start_matches("q=").parse().unwrap_or_default();
        if quality > best_quality
            && let Ok(code) = parse_code(tag.split(['-', '_']).next().unwrap_or(tag))
        {
            best = Some(code);
            best_quality = quality;
        }
    }
    best
}
