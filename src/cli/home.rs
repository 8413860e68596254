//! Where the commands keep things for a user from one run to the next.

use std::path::PathBuf;

use crate::settings::path_variable;

/// Returns the folder with the checkpoints of unfinished uploads, and the local files that a download has replaced.
pub fn state_dir() -> PathBuf {
    own_folder("XDG_STATE_HOME", ".local/state")
}

/// Returns the file in which `chunkvault login` keeps its tokens.
pub fn logins_path() -> PathBuf {
    own_folder("XDG_CONFIG_HOME", ".config").join("logins.json")
}

fn own_folder(variable: &str, in_home: &str) -> PathBuf {
    match path_variable(variable).or_else(|| Some(path_variable("HOME")?.join(in_home))) {
        Some(folder) => folder.join("chunkvault"),
        None => ".chunkvault".into(),
    }
}
