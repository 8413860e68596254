//! Reading a request and building its reply within the request's budget of memory.

use chunkvault_wire::adapters::Request;
use chunkvault_wire::json::{Checked, Json};
use chunkvault_wire::weight;
use serde_json::{Map, Value};

use crate::error::Result;
use crate::model::{Item, Session};

/// A body's tree, what the interface's parser makes of that, and the drafts.
const TREES_OF_A_BODY: usize = 4;
/// More rows than a reply has room for, so the reply's own limit is what refuses.
pub const MAX_ROWS: u64 = 100_000;

/// A JSON object of a reply.
pub type Object = Map<String, Value>;

impl Session<'_> {
    /// Parses a request's body, within its budget. A request that has none gets an empty object.
    pub(in crate::protocols) fn parse_body(&self, body: &[u8]) -> Result<Json> {
        if body.trim_ascii().is_empty() {
            return Ok(Json::Object(Vec::new()));
        }
        let checked = Checked::new(body, self.context.max_nesting)?;
        self.reserve(TREES_OF_A_BODY * checked.weight())?;
        Ok(checked.build()?)
    }

    /// Charges for the parsed form of a request's query and headers.
    pub(in crate::protocols) fn reserve_for_options(&self, request: &Request) -> Result<()> {
        // A separator may have come as an escape, such as `%2C`.
        let query = request.query.replace('%', ",");
        let texts = request.headers.iter().map(|(_, value)| value).chain([&query]);
        self.reserve(texts.map(|text| weight::of_names(text)).sum())
    }

    /// Charges for keeping an item in memory, among many others.
    pub(in crate::protocols) fn reserve_for_item(&self, item: &Item) -> Result<()> {
        let properties = item.props.iter().map(|(name, value)| weight::of_property(name, value));
        self.reserve(size_of::<Item>() + properties.sum::<usize>())
    }

    /// Sets a member of a reply, and charges for it. What is nested in it has been charged for already.
    pub(in crate::protocols) fn set_member(
        &self,
        object: &mut Object,
        name: impl Into<String>,
        value: impl Into<Value>,
    ) -> Result<()> {
        let (name, value) = (name.into(), value.into());
        self.reserve(weight::of_property(&name, &value))?;
        self.count_in_reply(name.len())?;
        object.insert(name, value);
        Ok(())
    }
}
