//! Writing to the terminal. Results go to stdout, and everything else to stderr.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

/// Whoever read stdout has closed it, as `head` does. There is nothing to tell them.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct ReaderGone;

pub fn line(text: impl Display) -> Result<()> {
    match writeln!(std::io::stdout().lock(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Err(ReaderGone.into()),
        other => Ok(other?),
    }
}

pub fn json(value: &impl serde::Serialize) -> Result<()> {
    line(serde_json::to_string_pretty(value)?)
}

pub fn note(text: impl Display) {
    let text: Vec<_> = text.to_string().lines().map(plain).collect();
    _ = writeln!(std::io::stderr().lock(), "{}", text.join("\n"));
}

/// Someone's text with its control characters spelt out, so that it stays in its column and off the terminal's controls.
pub fn plain(text: &str) -> String {
    text.chars().flat_map(|c| if c.is_control() { c.escape_default().collect() } else { vec![c] }).collect()
}

/// Values of an item, with tabs between them.
pub fn columns(values: &[&serde_json::Value]) -> Result<()> {
    let text = |value: &&serde_json::Value| match value {
        serde_json::Value::Null => "-".into(),
        serde_json::Value::String(text) => plain(text),
        other => other.to_string(),
    };
    line(values.iter().map(text).collect::<Vec<_>>().join("\t"))
}

pub fn size(bytes: u64) -> impl Display {
    indicatif::BinaryBytes(bytes)
}

/// Drawn only on a terminal.
pub fn progress_bar(total_bytes: u64) -> ProgressBar {
    styled(ProgressBar::new(total_bytes), "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
}

pub fn counter() -> ProgressBar {
    styled(ProgressBar::no_length(), "{msg} {bytes} {bytes_per_sec}")
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    bar.with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}
