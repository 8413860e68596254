//! Paths in the vault's folders, such as `/projects/pump/housing.stp`.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::excerpt;
use crate::{Result, WireError, malformed};

/// The longest name that common file systems take, so that whatever is stored can be downloaded.
pub const MAX_NAME_BYTES: usize = 255;
/// The longest path that Linux takes.
pub const MAX_PATH_BYTES: usize = 4096;
/// How many names a path may have.
pub const MAX_DEPTH: usize = 128;

/// The path of a file or a folder. Each of its names has passed [`check_name`], so it cannot lead out of a local
/// folder to which it is joined.
///
/// Paths are ordered name by name, by their bytes. So a folder comes just before all that it holds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct VaultPath(
    /// Each name with a slash before it. The root is empty.
    String,
);

/// Fails unless the text can be the name of a file or a folder. Names are kept exactly as they are given.
pub fn check_name(name: &str) -> Result<()> {
    if matches!(name, "" | "." | "..") {
        return malformed(format!("{name:?} cannot be the name of a file or a folder"));
    }
    if name.contains(['/', '\0']) {
        return malformed(format!("the name {} holds a slash or a zero byte", excerpt(name)));
    }
    if name.len() > MAX_NAME_BYTES {
        return malformed(format!("the name {} is longer than {MAX_NAME_BYTES} bytes", excerpt(name)));
    }
    Ok(())
}

impl VaultPath {
    /// Returns `/`, the folder that holds all others.
    pub fn root() -> Self {
        Self::default()
    }

    /// Whether this is `/`.
    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns the path as it is written.
    pub fn as_str(&self) -> &str {
        if self.is_root() { "/" } else { &self.0 }
    }

    /// Returns the path of something in this folder.
    pub fn join(&self, name: &str) -> Result<Self> {
        check_name(name)?;
        let joined = Self(format!("{}/{name}", self.0));
        joined.check_room_for(0, 0)?;
        Ok(joined)
    }

    /// Fails unless so many more names, with so many bytes and slashes, could follow this path.
    pub fn check_room_for(&self, names: usize, bytes: usize) -> Result<()> {
        if self.0.len() + bytes > MAX_PATH_BYTES || self.depth() + names > MAX_DEPTH {
            return malformed(format!(
                "a path has at most {MAX_PATH_BYTES} bytes and {MAX_DEPTH} levels, which {} would pass",
                excerpt(&self.0)
            ));
        }
        Ok(())
    }

    /// Returns its names, from the top down.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.split('/').skip(1)
    }

    /// Returns how many names it has.
    pub fn depth(&self) -> usize {
        self.0.bytes().filter(|byte| *byte == b'/').count()
    }

    /// Returns its last name. The root's is empty.
    pub fn name(&self) -> &str {
        self.0.rsplit_once('/').map_or("", |(_, name)| name)
    }

    /// Returns the folder that holds it. The root is its own.
    pub fn parent(&self) -> Self {
        Self(self.0.rsplit_once('/').map_or("", |(parent, _)| parent).into())
    }

    /// Returns the way from a folder down to this path, such as `b/c`, or none if it is not in that folder. The way from
    /// a path to itself is empty.
    pub fn below(&self, folder: &Self) -> Option<&str> {
        let rest = self.0.strip_prefix(&folder.0)?;
        if rest.is_empty() { Some(rest) } else { rest.strip_prefix('/') }
    }
}

impl FromStr for VaultPath {
    type Err = WireError;

    /// Slashes that are doubled or stand at the end mean nothing.
    fn from_str(text: &str) -> Result<Self> {
        if !text.starts_with('/') {
            return malformed(format!("a path in the vault starts with a slash, and {} does not", excerpt(text)));
        }
        let mut path = Self::root();
        for name in text.split('/').filter(|name| !name.is_empty()) {
            path = path.join(name)?;
        }
        Ok(path)
    }
}

impl TryFrom<String> for VaultPath {
    type Error = WireError;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<VaultPath> for String {
    fn from(path: VaultPath) -> Self {
        path.as_str().into()
    }
}

/// A path is shown on one line, whatever its names hold.
impl fmt::Display for VaultPath {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&crate::text::on_one_line(self.as_str()))
    }
}

impl Ord for VaultPath {
    fn cmp(&self, other: &Self) -> Ordering {
        self.names().cmp(other.names())
    }
}

impl PartialOrd for VaultPath {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(text: &str) -> VaultPath {
        text.parse().unwrap()
    }

    #[test]
    fn names_stay_as_they_are_and_spare_slashes_go() {
        assert_eq!(path("//a b /\tc\\d//").as_str(), "/a b /\tc\\d");
        assert_eq!(path("/a/b").parent(), path("/a"));
        assert_eq!(path("/a").parent().as_str(), "/");
        assert_eq!(path("/a/b/c").below(&path("/a")), Some("b/c"));
        assert_eq!(path("/a").below(&path("/")), Some("a"));
        assert_eq!(path("/ab").below(&path("/a")), None);
    }

    #[test]
    fn no_path_leads_upwards_or_passes_a_limit() {
        let long_name = format!("/{}", "é".repeat(128));
        let deep = "/a".repeat(MAX_DEPTH + 1);
        let long = format!("/{}", "a".repeat(MAX_NAME_BYTES)).repeat(17);
        for text in ["", "a/b", "/a/../b", "/./a", "/a\0", &long_name, &deep, &long] {
            assert!(text.parse::<VaultPath>().is_err(), "{text:?}");
        }
        assert_eq!(path(&"/a".repeat(MAX_DEPTH)).depth(), MAX_DEPTH);
    }

    #[test]
    fn a_folder_comes_just_before_what_it_holds() {
        let ordered = ["/", "/a", "/a/z", "/a b", "/a.txt", "/b"].map(path);
        assert!(ordered.is_sorted());
    }
}
