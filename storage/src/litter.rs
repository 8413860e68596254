//! Litter: the files and folders that operating systems, office programs and NAS devices leave wherever they look.
//!
//! Where the vault knows its own names, it takes only those. This list is for the places where it cannot, such as
//! an Aras vault folder, in which a file may have any name.

use std::ffi::OsStr;

/// The names of litter, in lower case. A `*` stands for any text.
const PATTERNS: &[&str] = &[
    // macOS
    "._*",
    ".ds_store",
    "*:com.apple.quarantine",
    ".afpdeleted*",
    ".apdisk",
    ".appledb",
    ".appledesktop",
    ".appledouble",
    ".com.apple.*",
    ".documentrevisions-v100",
    ".fseventsd",
    ".localized",
    ".metadata_never_index",
    ".spotlight-v100",
    ".temporaryitems",
    ".trashes",
    ".volumeicon.icns",
    "__macosx",
    "icon\r",
    "network trash folder",
    "temporary items",
    // Windows
    "$recycle.bin",
    "*:encryptable",
    "*:zone.identifier",
    "desktop.ini",
    "ehthumbs*.db",
    "system volume information",
    "thumbs.db",
    // Lock and temporary files of Office, LibreOffice and AutoCAD
    "~$*",
    "~*.tmp",
    "backup of *.wbk",
    ".~lock.*#",
    "*.dwl",
    "*.dwl2",
    // Synology, QNAP, NetApp, Samba, ZFS
    "#recycle",
    "#snapshot",
    "*@synoeastream",
    "*@synoresource",
    ".@*",
    ".recycle",
    ".smbdelete*",
    ".snapshot",
    ".snapshots",
    ".streams",
    ".synologyworkingdirectory",
    ".zfs",
    "@eadir",
    "@recently-snapshot",
    "@recycle",
    "@sharebin",
    "@tmp",
    "~snapshot",
    // Linux
    ".directory",
    ".fuse_hidden*",
    ".nfs0*",
    ".trash-*",
    "lost+found",
];

/// Returns whether a file or folder of this name is litter.
pub fn is_litter(name: &OsStr) -> bool {
    let name = name.to_string_lossy().to_lowercase();
    PATTERNS.iter().any(|pattern| matches_pattern(&name, pattern))
}

fn matches_pattern(name: &str, pattern: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => name == pattern,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn litter_is_known_in_any_case_and_peoples_files_are_not_litter() {
        for name in ["._part.stp", ".DS_Store", "THUMBS.DB", "~$plan.docx", "~WRL0001.tmp", "@eaDir", "Icon\r"] {
            assert!(is_litter(name.as_ref()), "{name}");
        }
        for name in ["part.stp", "_part.stp", "~part.stp", "results.tmp", ".config", "Icon", "my thumbs.db", "$1.nc"] {
            assert!(!is_litter(name.as_ref()), "{name}");
        }
    }
}
