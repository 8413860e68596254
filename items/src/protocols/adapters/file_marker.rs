//! The places in a reply where the vault is to put the bytes of Files.

use chunkvault_wire::adapters::Answer;

use crate::model::{Item, Session};

/// Marks those of one reply.
pub struct FileMarker(String);

impl FileMarker {
    /// Makes a marker that no stored text can hold.
    pub fn new(session: &Session<'_>) -> Self {
        Self(format!("file-{:032x}-", session.context.environment.random()))
    }

    /// Returns the text that stands for a File's bytes in base64.
    pub fn place_of(&self, file: &Item) -> String {
        format!("{}{}", self.0, file.id)
    }

    /// Tells the vault of the places in an answer.
    pub fn mark(&self, answer: Answer) -> Answer {
        Answer { file_marker: Some(self.0.clone()), ..answer }
    }
}
