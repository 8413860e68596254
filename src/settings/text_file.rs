//! Reading the small text files that people write by hand.

use std::path::Path;

use anyhow::{Context, Result};
use chunkvault_wire::text::decode;

/// Reads a text file, in whichever encoding and with whichever line ends its editor has saved it.
pub fn read_text(path: &Path) -> Result<String> {
    let cannot_read = || format!("cannot read {}", path.display());
    let bytes = std::fs::read(path).with_context(cannot_read)?;
    let text = decode(&bytes).with_context(cannot_read)?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
