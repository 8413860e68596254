//! Settings and secrets from environment variables. Everywhere, an empty variable counts as unset.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Arg, Command};

use super::text_file::read_text;

/// How the name of each of chunkvault's variables begins.
pub const VARIABLE_PREFIX: &str = "CHUNKVAULT_";

/// Returns the name of a flag's variable, such as `CHUNKVAULT_TRASH_TTL` for `trash-ttl`.
pub fn variable_name(flag: &str) -> String {
    format!("{VARIABLE_PREFIX}{}", flag.to_uppercase().replace('-', "_"))
}

/// Lets each flag of the command be set by its variable too, but for the flags in `except`.
pub fn with_variables(command: Command, except: &[&str]) -> Command {
    command.mut_args(|argument| with_variable(argument, except))
}

fn with_variable(argument: Arg, except: &[&str]) -> Arg {
    let name = match argument.get_long() {
        Some(flag) if !except.contains(&flag) => variable_name(flag),
        _ => return argument,
    };
    // clap would take an empty variable for a value.
    if std::env::var_os(&name).is_some_and(|value| value.is_empty()) {
        return argument;
    }
    argument.env(name).hide_env_values(true)
}

/// Returns the text in a variable. One that is not UTF-8 counts as unset.
pub fn variable(name: &str) -> Option<String> {
    raw_variable(name)?.into_string().ok()
}

/// Returns the path in a variable.
pub fn path_variable(name: &str) -> Option<PathBuf> {
    raw_variable(name).map(PathBuf::from)
}

fn raw_variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Returns the secret in the variable `name`, or in the file to which the variable `name_FILE` points.
pub fn secret(name: &str) -> Result<Option<String>> {
    let file_variable = format!("{name}_FILE");
    match (raw_variable(name), path_variable(&file_variable)) {
        (None, None) => Ok(None),
        (Some(_), Some(_)) => bail!("set {name} or {file_variable}, not both"),
        (Some(value), None) => {
            let Ok(text) = value.into_string() else { bail!("{name} is not valid UTF-8") };
            Ok(Some(text))
        }
        (None, Some(path)) => {
            let contents = read_text(&path).with_context(|| file_variable.clone())?;
            let text = contents.trim_matches('\n');
            if text.is_empty() {
                bail!("the file that {file_variable} names is empty");
            }
            Ok(Some(text.into()))
        }
    }
}
