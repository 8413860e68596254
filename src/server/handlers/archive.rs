//! Writes a zip archive piece by piece, for a reply that is sent as it is made.
//!
//! Nothing is compressed, so that a folder comes as fast as its files would, and costs the server as little.

use std::collections::HashSet;
use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use chunkvault_base::cpu;
use chunkvault_base::memory::Charge;
use chunkvault_wire::folders::Part;
use chunkvault_wire::time::Timestamp;
use parking_lot::Mutex;
use zip::write::{FullFileOptions, StreamWriter};
use zip::{CompressionMethod, DateTime, ZipWriter};

use crate::vault::{Code, Error, Result};

/// What the archive keeps of each entry until its end, apart from the name.
const ENTRY_BYTES: usize = 500;
/// An entry's name is kept twice, and is then written into the directory.
const COPIES_OF_A_NAME: usize = 3;
/// Windows would take a backslash as the end of a folder's name, and so `..\` as a way out. This looks like one.
const BACKSLASH_STAND_IN: &str = "\u{FF3C}";

/// The bytes that have been written and not yet taken.
#[derive(Clone, Default)]
struct Waiting(Arc<Mutex<Vec<u8>>>);

impl Write for Waiting {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An archive that holds one folder.
pub struct Archive {
    writer: ZipWriter<StreamWriter<Waiting>>,
    waiting: Waiting,
    folder_name: String,
    names_with_stand_in: HashSet<String>,
    charge: Charge,
}

impl Archive {
    /// Begins the archive of a folder. `charge` grows with its entries.
    pub fn new(folder_name: &str, charge: Charge) -> Result<Self> {
        let waiting = Waiting::default();
        // At the start of a path, a colon would name a drive.
        let folder_name = without_backslashes(folder_name).replace(':', "_");
        let mut writer = ZipWriter::new_stream(waiting.clone());
        writer.add_directory(&folder_name, FullFileOptions::default()).map_err(failed)?;
        Ok(Self { writer, waiting, folder_name, names_with_stand_in: HashSet::new(), charge })
    }

    /// Adds a folder, or begins a file.
    pub fn start(&mut self, part: &Part) -> Result<()> {
        let mut name = format!("{}{}", self.folder_name, without_backslashes(part.path.as_str()));
        self.charge.grow(ENTRY_BYTES + COPIES_OF_A_NAME * name.len())?;
        // A name may have had the look-alike to begin with.
        while name.contains(BACKSLASH_STAND_IN) && !self.names_with_stand_in.insert(name.clone()) {
            name.push('_');
        }

        let is_executable = part.executable || part.content.is_none();
        let mut options = FullFileOptions::default()
            .compression_method(CompressionMethod::Stored)
            .unix_permissions(if is_executable { 0o755 } else { 0o644 })
            .last_modified_time(dos_time(part.modified).unwrap_or_default());
        // The usual time has no zone, and only even seconds.
        if let Ok(unix) = part.modified.seconds().try_into() {
            options = options.with_extended_timestamp(Some(unix), None, None).map_err(failed)?;
        }

        match part.content {
            Some(content) => self.writer.start_file(name, options.large_file(content.size >= u64::from(u32::MAX))),
            None => self.writer.add_directory(name, options),
        }
        .map_err(failed)
    }

    /// Adds bytes to the file that was begun last.
    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.writer.write_all(bytes).map_err(failed)
    }

    /// Returns how many bytes [`Self::take_waiting`] would give.
    pub fn waiting_bytes(&self) -> usize {
        self.waiting.0.lock().len()
    }

    /// Returns what has been written since the last call.
    pub fn take_waiting(&self) -> Bytes {
        std::mem::take(&mut *self.waiting.0.lock()).into()
    }

    /// Returns the end of the archive, with the directory of all its entries.
    pub async fn finish(self) -> Result<Bytes> {
        let Self { writer, waiting, charge, .. } = self;
        cpu::run_by_size(charge.bytes(), move || writer.finish().map(drop)).await?.map_err(failed)?;
        let end = std::mem::take(&mut *waiting.0.lock());
        Ok(charge.attach_to(end.into()))
    }
}

fn without_backslashes(name: &str) -> String {
    name.replace('\\', BACKSLASH_STAND_IN)
}

/// Returns a time as zip has it, if it is between 1980 and 2107.
fn dos_time(time: Timestamp) -> Option<DateTime> {
    let (year, [month, day, hour, minute, second]) = time.calendar();
    DateTime::from_date_and_time(year, month, day, hour, minute, second).ok()
}

fn failed(error: impl std::fmt::Display) -> Error {
    Code::BadRequest.because(format!("the folder cannot be written as a zip archive: {error}"))
}
