//! The replies to the requests of a batch, gathered within the batch's memory.

use chunkvault_base::cpu;
use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::batch::Part;
use chunkvault_wire::{batch, weight};

use crate::error::{ItemError, Result};
use crate::protocols::reply::Reply;

const MAX_REPLY_BYTES: usize = 32 << 20;
/// A reply is charged for itself, and for the two copies that are made while the batch is written.
const CHARGED_COPIES: usize = 3;

/// Adds the header that every OData reply has.
pub fn versioned(reply: Reply) -> Reply {
    reply.with("OData-Version", "4.0")
}

/// The replies to some requests of a batch, with the charge for their memory.
pub struct Replies {
    parts: Vec<Part>,
    body_bytes: usize,
    charge: Charge,
}

impl Replies {
    /// Starts with no replies.
    pub fn new(memory: &Budget) -> Self {
        Self { parts: Vec::new(), body_bytes: 0, charge: memory.empty() }
    }

    /// Adds the reply to one request. That is never refused, since the request may have changed something.
    /// [`Self::require_room`] stops the next one.
    pub fn add(&mut self, reply: Reply, content_id: Option<String>) {
        let message = versioned(reply).into_message(content_id);
        self.body_bytes += message.body.len();
        self.charge.set(self.charge.bytes() + weight::of_reply_in_batch(message.length()));
        self.parts.push(Part::Message(message));
    }

    /// Adds the replies of a change set as one part, and takes over their charge.
    pub fn add_change_set(&mut self, set: Self) {
        self.body_bytes += set.body_bytes;
        let charged_bytes = self.charge.bytes() + set.charge.bytes();
        drop(set.charge);
        self.charge.set(charged_bytes);
        self.parts.push(Part::ChangeSet(set.parts));
    }

    /// Fails if the batch must end here, because its reply is long enough or its budget is overdrawn.
    pub fn require_room(&mut self) -> Result<()> {
        if self.body_bytes > MAX_REPLY_BYTES {
            return Err(ItemError::TooLarge("the batch's reply is full; send the rest in another".into()));
        }
        self.require_memory()
    }

    /// Fails if the replies so far have overdrawn the budget.
    pub fn require_memory(&mut self) -> Result<()> {
        Ok(self.charge.grow(0)?)
    }

    /// Returns the first Location header among the replies.
    pub fn first_location(&self) -> Option<&str> {
        self.parts.iter().find_map(location_in)
    }

    /// Writes the replies as the body of the batch's own reply.
    pub async fn write(self) -> Result<Reply> {
        let length = self.charge.bytes() / CHARGED_COPIES;
        Ok(cpu::run_by_size(length, move || self.into_reply()).await?)
    }

    fn into_reply(self) -> Reply {
        let (content_type, body) = batch::write(&self.parts);
        Reply::new(200, &content_type, body)
    }
}

fn location_in(part: &Part) -> Option<&str> {
    match part {
        Part::Message(message) => batch::header(&message.headers, "Location"),
        Part::ChangeSet(parts) => parts.iter().find_map(location_in),
    }
}
