//! An item's id as ARIS writes it.

use std::fmt;
use std::str::FromStr;

use chunkvault_base::FileId;

use crate::text::excerpt;
use crate::{WireError, malformed};

/// The 32 hex digits of an id, in lower case and with four dashes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Guid(pub FileId);

impl Guid {
    /// Stands for the root folder, which is not stored and so has no id.
    pub const MAIN_GROUP: Self = Self(FileId(1));

    /// Returns the id as an item has it.
    pub fn id(self) -> String {
        self.0.to_string()
    }
}

impl FromStr for Guid {
    type Err = WireError;

    /// It takes an item's own id too.
    fn from_str(text: &str) -> Result<Self, WireError> {
        match text.trim().replace('-', "").parse() {
            Ok(id) => Ok(Self(id)),
            Err(_) => malformed(format!("{} is not a GUID", excerpt(text))),
        }
    }
}

impl fmt::Display for Guid {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = format!("{:032x}", self.0.0);
        write!(out, "{}-{}-{}-{}-{}", &digits[..8], &digits[8..12], &digits[12..16], &digits[16..20], &digits[20..])
    }
}
