//! Guards for the boundary of the database module. The compiler cannot hold it, since SQL is only text.

use std::path::{Path, PathBuf};

const SIGNS_OF_SQL: [&str; 11] = [
    "rusqlite",
    "tokio_postgres",
    "SELECT ",
    "INSERT ",
    "UPDATE ",
    "DELETE FROM",
    "REPLACE INTO",
    "CREATE TABLE",
    "CREATE INDEX",
    "PRAGMA ",
    "VACUUM ",
];

fn source_folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(files_under(&path));
        } else {
            files.push(path);
        }
    }
    files
}

/// Returns each line that holds one of the words, with its place.
fn lines_with(words: &[&str], files: &[PathBuf]) -> Vec<String> {
    assert!(!files.is_empty());
    let mut found = Vec::new();
    for file in files {
        let bytes = std::fs::read(file).unwrap();
        for (index, line) in String::from_utf8_lossy(&bytes).lines().enumerate() {
            if words.iter().any(|word| line.contains(word)) {
                found.push(format!("{}:{}: {}", file.display(), index + 1, line.trim()));
            }
        }
    }
    found
}

#[test]
fn no_sql_stands_outside_the_database_module() {
    let database = source_folder().join("database");
    let mut files = files_under(&source_folder());
    files.retain(|file| !file.starts_with(&database));

    let found = lines_with(&SIGNS_OF_SQL, &files);
    assert!(found.is_empty(), "add a method to Transaction instead:\n{}", found.join("\n"));
}

#[test]
fn the_database_module_imports_nothing_from_above() {
    let mut files = files_under(&source_folder().join("database"));
    files.retain(|file| !file.ends_with("boundary_tests.rs"));

    let allowed = ["crate::database", "crate::error", "crate::item::", "crate::turns"];
    let mut found = lines_with(&["crate::"], &files);
    found.retain(|line| !allowed.iter().any(|module| line.contains(module)));
    assert!(found.is_empty(), "pass it in as an argument instead:\n{}", found.join("\n"));
}
