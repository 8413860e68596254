//! The pattern of a `like`, in AML and in SQL.

use crate::text::{excerpt, fold_case};
use crate::{Result, WireError, too_complex};

const MAX_BYTES: usize = 50_000;

/// Text with wildcards, whose letters are in the form that [`fold_case`] gives. A wildcard is a byte that UTF-8 lacks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern(Vec<u8>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Dialect {
    Aml,
    Sql,
}

impl Pattern {
    /// The byte that stands for any text.
    pub const ANY_TEXT: u8 = 0xFF;
    /// The byte that stands for any one character.
    pub const ANY_CHARACTER: u8 = 0xFE;
    /// The longest pattern that may hold [`Self::ANY_CHARACTER`]. A search keeps one bit for each of its bytes.
    pub const MAX_BYTES_WITH_ANY_CHARACTER: usize = 127;

    /// Reads AML's form, in which `%` and `*` stand for any text.
    pub fn from_aml(text: &str) -> Result<Self> {
        Self::read(text, Dialect::Aml)
    }

    /// Reads SQL's form, in which `%` stands for any text and `_` for any one character.
    pub fn from_sql(text: &str) -> Result<Self> {
        Self::read(text, Dialect::Sql)
    }

    /// Makes the pattern of these plain texts, with any text between two of them.
    pub fn from_pieces<'a>(pieces: impl Iterator<Item = &'a str>) -> Result<Self> {
        let pieces: Vec<_> = pieces.map(|piece| fold_case(piece).into_bytes()).collect();
        let bytes = pieces.join(&Self::ANY_TEXT);
        require_short(bytes.len())?;
        Ok(Self(bytes))
    }

    /// Returns the pattern's bytes.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Tells whether all of it but the wildcards is ASCII.
    pub fn is_ascii(&self) -> bool {
        self.0.iter().all(|byte| byte.is_ascii() || *byte >= Self::ANY_CHARACTER)
    }

    fn read(text: &str, dialect: Dialect) -> Result<Self> {
        require_short(text.len())?;
        let folded = fold_case(text);
        let mut rest = folded.as_bytes();
        let mut bytes = Vec::with_capacity(rest.len());
        while let [first, after_first @ ..] = rest {
            // In both forms, brackets take a wildcard's meaning away.
            if let [b'[', plain @ (b'%' | b'_' | b'*' | b'['), b']', after_brackets @ ..] = rest {
                bytes.push(*plain);
                rest = after_brackets;
                continue;
            }
            bytes.push(match (first, dialect) {
                (b'%', _) | (b'*', Dialect::Aml) => Self::ANY_TEXT,
                (b'_', Dialect::Sql) => Self::ANY_CHARACTER,
                (b'[', Dialect::Sql) => {
                    let pattern = excerpt(text);
                    return Err(WireError::Unsupported(format!("the set of characters in {pattern} is not supported")));
                }
                _ => *first,
            });
            rest = after_first;
        }

        let max_bytes = Self::MAX_BYTES_WITH_ANY_CHARACTER;
        if bytes.len() > max_bytes && bytes.contains(&Self::ANY_CHARACTER) {
            return too_complex(format!("a pattern with the wildcard `_` has at most {max_bytes} bytes"));
        }
        Ok(Self(bytes))
    }
}

fn require_short(bytes: usize) -> Result<()> {
    if bytes > MAX_BYTES {
        return too_complex(format!("a pattern has at most {MAX_BYTES} bytes"));
    }
    Ok(())
}
