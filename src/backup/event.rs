//! What a backup tells its user while it runs.

use chunkvault_base::FileId;

/// Something that has happened during a backup, and that does not stop it.
pub enum Event {
    /// A blob has been fetched and verified.
    Copied { bytes: u64 },
    /// A File's bytes are neither in the backup nor to be had from the server.
    Lacking(FileId),
    /// Something was left out for a harmless reason, which the text gives.
    Note(String),
}
