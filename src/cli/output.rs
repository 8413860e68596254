//! Writing to the terminal. Results go to stdout, and everything else to stderr.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anyhow::Result;
use indicatif::{BinaryBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::Value;

/// The error for a stdout that its reader has closed, as `head` does. The command ends with no message, since there
/// is nothing to tell them.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct ReaderGone;

/// Prints a result on stdout, as it is. Text from anyone else must go through [`plain`] first.
pub fn line(text: impl Display) -> Result<()> {
    match writeln!(std::io::stdout().lock(), "{text}") {
        Ok(()) => Ok(()),
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        Err(error) => Err(error.into()),
    }
}

/// Prints a result on stdout as indented JSON.
pub fn json(value: &impl Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

/// Prints the values of an item on stdout, with tabs between them and a dash for each that is missing.
pub fn columns(values: &[&Value]) -> Result<()> {
    let texts: Vec<_> = values.iter().map(|value| column_text(value)).collect();
    line(texts.join("\t"))
}

/// Whether a flag of an item is set. JSON and AML each have their ways to write that.
pub fn is_true(flag: &Value) -> bool {
    matches!(column_text(flag).as_str(), "true" | "1")
}

fn column_text(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => plain(text),
        other => other.to_string(),
    }
}

/// Prints a remark, a warning or an error on stderr. Each of its lines is made [`plain`].
pub fn note(text: impl Display) {
    let lines: Vec<_> = text.to_string().lines().map(plain).collect();
    _ = writeln!(std::io::stderr().lock(), "{}", lines.join("\n"));
}

/// Spells out the control characters in someone's text, so that it stays in its column and cannot steer the terminal.
pub fn plain(text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            plain.extend(character.escape_default());
        } else {
            plain.push(character);
        }
    }
    plain
}

/// Shows a number of bytes in binary units, such as `1.50 MiB`.
pub fn size(bytes: u64) -> impl Display {
    BinaryBytes(bytes)
}

/// Makes a bar for a transfer of a known size. It is drawn only on a terminal.
pub fn progress_bar(total_bytes: u64) -> ProgressBar {
    styled(ProgressBar::new(total_bytes), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
}

/// Makes a line that counts the bytes of a transfer whose size is not known. It is drawn only on a terminal.
pub fn counter() -> ProgressBar {
    styled(ProgressBar::no_length(), "{msg} {bytes} {bytes_per_sec}")
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}
