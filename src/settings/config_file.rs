//! Settings from a TOML file.
//!
//! The file's values become the defaults of the flags. So one parser reads flags, variables and the file, and either
//! of the first two beats the file.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use clap::{Command, Id};
use toml::{Table, Value};

use super::text_file::read_text;

/// The settings of one file. Each is known, is set once, and has a value that its flag accepts.
pub struct ConfigFile {
    entries: Vec<Entry>,
}

struct Entry {
    argument: Id,
    /// The value as it would be typed after the flag.
    text: String,
}

impl ConfigFile {
    /// Reads and checks a file. `flags` has the flags that it may set, and `ignored_keys` are passed over.
    pub fn read(path: &Path, flags: &Command, ignored_keys: &[&str]) -> Result<Self> {
        let file = path.display();
        let mut table = parse_toml(&read_text(path)?).with_context(|| format!("{file} is not valid TOML"))?;
        table.retain(|key, _| !ignored_keys.contains(&key));

        let mut entries: Vec<Entry> = Vec::new();
        for (key, value) in table {
            let flag = key.replace('_', "-");
            let Some(argument) = argument_for(&flag, flags) else {
                bail!("{file}: unknown key {key:?}; {}", advice_on_unknown(&flag));
            };
            // TOML itself cannot know that `trash_ttl` and `trash-ttl` are one key.
            if entries.iter().any(|entry| entry.argument == argument) {
                bail!("{file}: {key:?} is set twice");
            }
            let Some(text) = text_of(&value) else {
                bail!("{file}: {key:?} must be text, a number, a boolean or a list of text");
            };
            if let Err(why) = try_value(&flag, &text, flags) {
                bail!("{file}: {key:?}: {why}");
            }
            entries.push(Entry { argument, text });
        }
        Ok(Self { entries })
    }

    /// Makes the file's values the defaults of a command that takes the settings.
    pub fn set_defaults(self, mut command: Command) -> Command {
        for entry in self.entries {
            command = command.mut_arg(entry.argument, |argument| argument.default_value(entry.text));
        }
        command
    }
}

fn parse_toml(text: &str) -> Result<Table> {
    let error: toml::de::Error = match text.parse() {
        Ok(table) => return Ok(table),
        Err(error) => error,
    };
    let error_offset = error.span().map_or(0, |span| span.start);
    let line_index = text.bytes().take(error_offset).filter(|byte| *byte == b'\n').count();

    // The usual message quotes the line, and a proxy's URL may hold a password.
    let may_hold_password = text.lines().nth(line_index).is_some_and(|line| line.contains('@'));
    if may_hold_password { Err(anyhow!("line {}: {}", line_index + 1, error.message())) } else { Err(error.into()) }
}

/// Finds the argument that a key of the file sets. A config file cannot name another one.
fn argument_for(flag: &str, flags: &Command) -> Option<Id> {
    if flag == "config" {
        return None;
    }
    let argument = flags.get_arguments().find(|argument| argument.get_long() == Some(flag))?;
    Some(argument.get_id().clone())
}

fn advice_on_unknown(flag: &str) -> &'static str {
    if flag.contains("password") || flag.contains("token") || flag.contains("secret") {
        "secrets come from the environment, or a file that a _FILE variable names"
    } else {
        "`chunkvault serve --help` lists the settings"
    }
}

/// Writes a TOML value as it would be typed after a flag, if it is of a kind that any flag takes.
fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Some(value.to_string()),
        Value::Array(items) if items.is_empty() => Some("none".into()),
        Value::Array(items) => {
            let texts: Vec<_> = items.iter().map(Value::as_str).collect::<Option<_>>()?;
            Some(texts.join(","))
        }
        Value::Datetime(_) | Value::Table(_) => None,
    }
}

/// Parses one value by itself, so that an error can name the file and the key. Returns the first line of clap's error.
fn try_value(flag: &str, text: &str, flags: &Command) -> Result<(), String> {
    let parser = flags.clone().no_binary_name(true);
    let Err(error) = parser.try_get_matches_from([format!("--{flag}={text}")]) else { return Ok(()) };
    let message = error.to_string();
    let first_line = message.lines().next().unwrap_or_default();
    Err(first_line.trim_start_matches("error: ").into())
}
