//! Flag beats environment beats file. The file's values become the flags' defaults, so one parser reads all three.

use std::path::Path;

use anyhow::{Context, Result, bail};
use chunkvault_wire::text::decode;
use clap::Command;
use toml::Value;

/// Gives each flag its `CHUNKVAULT_` variable. An empty variable counts as unset.
pub fn with_variables(command: Command, skip: &[&str]) -> Command {
    command.mut_args(|argument| match argument.get_long().filter(|flag| !skip.contains(flag)) {
        Some(flag) => {
            let name = format!("CHUNKVAULT_{}", flag.to_uppercase().replace('-', "_"));
            let is_empty = std::env::var_os(&name).is_some_and(|value| value.is_empty());
            if is_empty { argument } else { argument.env(name).hide_env_values(true) }
        }
        None => argument,
    })
}

/// A text file, however its editor saved it.
pub fn read_text(path: &Path) -> Result<String> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    Ok(decode(&bytes)
        .with_context(|| format!("cannot read {}", path.display()))?
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// The variable `name`, or the contents of the file that `name_FILE` names.
pub fn secret(name: &str) -> Result<Option<String>> {
    let given = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
    match (given(name), given(&format!("{name}_FILE"))) {
        (Some(_), Some(_)) => bail!("set {name} or {name}_FILE, not both"),
        (Some(value), None) => value.into_string().ok().map(Some).with_context(|| format!("{name} is not valid UTF-8")),
        (None, Some(path)) => {
            match read_text(Path::new(&path)).with_context(|| format!("{name}_FILE"))?.trim_matches('\n') {
                "" => bail!("the file that {name}_FILE names is empty"),
                text => Ok(Some(text.into())),
            }
        }
        (None, None) => Ok(None),
    }
}

pub trait Layers: Sized {
    /// `keys` is the command whose flags the file may set, and `ignored` are those of them that do not count.
    fn with_file(self, path: &Path, keys: &Command, ignored: &[&str]) -> Result<Self>;
}

impl Layers for Command {
    fn with_file(mut self, path: &Path, keys: &Command, ignored: &[&str]) -> Result<Self> {
        let file = path.display();
        let text = read_text(path)?;
        let mut table = parse_toml(&text).with_context(|| format!("{file} is not valid TOML"))?;
        table.retain(|key, _| !ignored.contains(&key));
        let mut seen = Vec::new();
        for (key, value) in table {
            let flag = key.replace('_', "-");
            let Some(argument) =
                keys.get_arguments().find(|argument| argument.get_long() == Some(&flag) && flag != "config")
            else {
                match ["password", "token"].iter().any(|word| flag.contains(word)) {
                    true => bail!(
                        "{file}: unknown key {key:?}; secrets come from the environment, or a file that a _FILE variable names"
                    ),
                    false => bail!("{file}: unknown key {key:?}; `chunkvault serve --help` lists the settings"),
                }
            };
            if seen.contains(&flag) {
                bail!("{file}: {key:?} is set twice");
            }
            let text = text_of(&value)
                .with_context(|| format!("{file}: {key:?} must be text, a number, a boolean or a list of text"))?;
            // Tried alone, so that the error can name the file and the key.
            if let Err(error) = keys.clone().no_binary_name(true).try_get_matches_from([format!("--{flag}={text}")]) {
                let cause = error.to_string();
                bail!("{file}: {key:?}: {}", cause.lines().next().unwrap_or_default().trim_start_matches("error: "));
            }
            self = self.mut_arg(argument.get_id(), |argument| argument.default_value(text));
            seen.push(flag);
        }
        Ok(self)
    }
}

fn parse_toml(text: &str) -> Result<toml::Table> {
    text.parse().map_err(|error: toml::de::Error| {
        let line = error.span().map_or(0, |span| text.bytes().take(span.start).filter(|byte| *byte == b'\n').count());
        // The usual message quotes the line, and a proxy's URL may hold a password.
        match text.lines().nth(line).is_some_and(|line| line.contains('@')) {
            true => anyhow::anyhow!("line {}: {}", line + 1, error.message()),
            false => error.into(),
        }
    })
}

fn text_of(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Integer(_) | Value::Float(_) | Value::Boolean(_) => Some(value.to_string()),
        Value::Array(items) if items.is_empty() => Some("none".into()),
        Value::Array(items) => Some(items.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?.join(",")),
        Value::Datetime(_) | Value::Table(_) => None,
    }
}
