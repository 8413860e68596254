//! Copies of the item database, for a backup.
//!
//! Just before each copy, a random mark is added to the database. So a later copy has an earlier one's newest mark
//! exactly if it has grown out of that.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use chunkvault_base::FileId;
use chunkvault_storage::{IoContext, blocking};
use tokio::sync::Mutex;

use super::authority::OWN_AUTHORITY;
use super::runner::SessionRunner;
use super::session::Session;
use crate::database::{DatabaseCopy, read_backup_state};
use crate::item::names::FILE;

/// How a newer copy stands to an earlier one, which tells what would be lost if it took that one's place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Descent {
    /// The newer has grown out of the earlier, and nothing would be lost.
    Direct,
    /// The newer is of another database, or of one that has been set back to before the earlier.
    Unrelated,
    /// A server has created Files in the earlier copy itself.
    EarlierWasUsed,
}

/// Makes copies of the database, one at a time.
#[derive(Default)]
pub struct Copier {
    copying: Arc<Mutex<()>>,
}

impl Copier {
    /// Marks the database and copies it while writes go on, unless that would leave less than `min_free_bytes`.
    pub async fn copy(
        &self,
        sessions: &SessionRunner,
        min_free_bytes: u64,
    ) -> chunkvault_storage::Result<DatabaseCopy> {
        let turn = self.copying.clone().lock_owned().await;

        let mark = format!("{:032x}", sessions.context.environment.random());
        let marked = sessions.write(&OWN_AUTHORITY, move |session| session.db.add_copy_mark(&mark)).await;
        marked.map_err(std::io::Error::other).doing("write to", Path::new("the item database"))?;

        let copying = sessions.database.copying(min_free_bytes);
        let copy = move || {
            let _turn = turn;
            copying()
        };
        blocking(copy).await
    }
}

/// Notes where a copy that is to be a backup ends, and tells how it stands to the database at `earlier`.
pub async fn begin_as_backup(copy: &SessionRunner, earlier: PathBuf) -> anyhow::Result<Descent> {
    copy.write(&OWN_AUTHORITY, |session| session.db.note_end_of_backup()).await?;

    // Nothing is lost with an earlier copy that is missing or damaged.
    let Some(earlier) = blocking(move || Ok(read_backup_state(&earlier))).await? else {
        return Ok(Descent::Direct);
    };
    let mark = earlier.mark;
    let has_its_mark = copy.read(&OWN_AUTHORITY, move |session| session.db.has_copy_mark(&mark)).await?;

    if earlier.was_used {
        Ok(Descent::EarlierWasUsed)
    } else if has_its_mark {
        Ok(Descent::Direct)
    } else {
        Ok(Descent::Unrelated)
    }
}

/// Deletes a File from a copy, because the original has deleted it since the copy was made.
pub async fn delete_file(copy: &SessionRunner, id: FileId) -> anyhow::Result<()> {
    let delete = move |session: &Session<'_>| {
        let file = session.get(Some(FILE), &id.to_string())?;
        session.delete(&file)
    };
    Ok(copy.write(&OWN_AUTHORITY, delete).await?)
}
