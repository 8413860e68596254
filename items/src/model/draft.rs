//! A change to an item and to those nested in it, whether it came as JSON or as AML.

use std::collections::HashMap;
use std::sync::Arc;

use chunkvault_base::Xxh3;
use chunkvault_wire::folders::requests::Placement;
use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use crate::error::{Result, bad_request, not_implemented};
use crate::item::text_of;

/// The memory of one expansion in a [`Draft::shape`].
const EXPANSION_BYTES: usize = 400;

/// What a draft does to its item.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Adds the item, and fails if it exists.
    Add,
    /// Adds the item unless it exists.
    Create,
    /// Adds the item, or edits it if it exists.
    Merge,
    /// Edits the item, and fails unless it exists. For an item with versions, that is to lock, update and unlock it.
    Edit,
    /// Edits an item with versions under the caller's lock, and any other as `Edit` does.
    Update,
    /// Makes a new generation, and edits that.
    Version,
    /// Sets the item's state.
    Promote,
    /// Deletes all generations.
    Delete,
    /// Deletes one generation.
    Purge,
    Lock,
    Unlock,
    /// Only points at an existing item.
    Get,
}

impl Action {
    /// Parses an action's name.
    pub fn parse(name: &str) -> Result<Self> {
        match name {
            "add" => Ok(Self::Add),
            "create" => Ok(Self::Create),
            "merge" => Ok(Self::Merge),
            "edit" => Ok(Self::Edit),
            "update" => Ok(Self::Update),
            "version" => Ok(Self::Version),
            "promoteItem" | "PromoteItem" => Ok(Self::Promote),
            "delete" => Ok(Self::Delete),
            "purge" => Ok(Self::Purge),
            "lock" => Ok(Self::Lock),
            "unlock" => Ok(Self::Unlock),
            "get" => Ok(Self::Get),
            "" => bad_request("the action is empty"),
            other => not_implemented(&format!("the action {}", excerpt(other))),
        }
    }

    /// Whether the item is gone afterwards.
    pub fn removes(self) -> bool {
        matches!(self, Self::Delete | Self::Purge)
    }
}

/// What a request asks to be done to one item. Nothing in it has been checked against the rules yet.
#[derive(Debug, Clone, Default)]
pub struct Draft {
    /// The item's type, if the request states it here.
    pub kind: Option<String>,
    pub id: Option<String>,
    /// Says which items are meant, where an id alone does not.
    pub condition: Option<Arc<Filter>>,
    /// With none, the draft's place in the request decides.
    pub action: Option<Action>,
    /// The properties and relationships by name, in the order of the request.
    pub fields: Vec<(String, Field)>,
    /// For a reference: whether it means the current generation, whichever one has the id.
    pub means_current: bool,
    /// Whether an edit is to make no new generation.
    pub keeps_generation: bool,
    /// For a new File: only its creator and the admins read it until it is attached to an item.
    pub is_private: bool,
    /// For a new File: where in the folders it goes.
    pub placement: Option<Box<Placement>>,
    /// For a File or a Located row: the digest that the vault has measured.
    pub xxh3: Option<Xxh3>,
}

/// What a draft gives for one name.
#[derive(Debug, Clone)]
pub enum Field {
    /// A plain value, or the bare id of an item to link to.
    Value(Value),
    /// A text whose language is stated.
    Translation(Translation),
    /// For an xProperty: whether it is defined explicitly.
    Explicit(bool),
    /// For an xProperty: the id of the Permission_PropertyValue that is to guard its value, or none for no guard.
    Guard(Option<String>),
    /// An item to link to.
    Item(Draft),
    /// The rows of a relationship.
    Rows(Vec<Draft>),
}

/// The text of a property in one language.
#[derive(Debug, Clone)]
pub struct Translation {
    pub language: String,
    pub text: Value,
    /// Whether it also serves as the plain value of a property that is not multilingual.
    pub is_main: bool,
}

impl Field {
    /// Returns the value that it gives a property which is not multilingual.
    pub fn plain_value(&self) -> Option<&Value> {
        match self {
            Self::Value(value) | Self::Translation(Translation { text: value, is_main: true, .. }) => Some(value),
            _ => None,
        }
    }
}

impl Draft {
    /// Makes a draft that only points at an existing item.
    pub fn reference(kind: Option<String>, id: String) -> Self {
        Self { kind, id: Some(id), action: Some(Action::Get), ..Self::default() }
    }

    /// Sets [`Self::xxh3`] from a request's text.
    pub fn set_digest(&mut self, text: &str) -> Result<()> {
        let Ok(xxh3) = text.parse() else { return bad_request(format!("{} is no XXH3-128", excerpt(text))) };
        self.xxh3 = Some(xxh3);
        Ok(())
    }

    /// Sets [`Self::is_private`] from a request's text.
    pub fn set_private(&mut self, text: &str) -> Result<()> {
        self.is_private = parse_flag("chunkvault.private", text)?;
        Ok(())
    }

    /// Returns the text of the last plain value that the draft gives for a name.
    pub fn text(&self, name: &str) -> Option<String> {
        let (_, field) = self.fields.iter().rfind(|(known, _)| known == name)?;
        text_of(field.plain_value()?)
    }

    /// Whether the draft has a field of this name.
    pub fn names(&self, name: &str) -> bool {
        self.fields.iter().any(|(known, _)| known == name)
    }

    /// Returns the draft with one more field.
    pub fn with(mut self, name: &str, field: Field) -> Self {
        self.fields.push((name.into(), field));
        self
    }

    /// Returns the memory that [`Self::shape`] may take, in bytes.
    pub fn weight_of_shape(&self) -> usize {
        let mut bytes = 0;
        for (_, field) in &self.fields {
            bytes += match field {
                Field::Value(_) | Field::Translation(_) | Field::Explicit(_) | Field::Guard(_) => 0,
                Field::Item(draft) => EXPANSION_BYTES + draft.weight_of_shape(),
                Field::Rows(rows) => EXPANSION_BYTES + rows.iter().map(Self::weight_of_shape).sum::<usize>(),
            };
        }
        bytes
    }

    /// Returns the expansions that show what this draft nests, as the reply to a deep insert does.
    pub fn shape(&self) -> Options {
        shape_of(&[self])
    }
}

/// Reads a truth value from a request's text.
pub fn parse_flag(name: &str, text: &str) -> Result<bool> {
    Ok(chunkvault_wire::text::parse_flag(name, text)?)
}

/// Returns one expansion for each name under which any of the drafts nests something, in the order of first use.
fn shape_of(drafts: &[&Draft]) -> Options {
    let mut nested_by_name: Vec<(&String, Vec<&Draft>)> = Vec::new();
    let mut positions = HashMap::new();
    for (name, field) in drafts.iter().flat_map(|draft| &draft.fields) {
        let nested = match field {
            Field::Item(draft) if draft.action != Some(Action::Get) => std::slice::from_ref(draft),
            Field::Rows(rows) => rows,
            _ => continue,
        };
        let position = *positions.entry(name).or_insert(nested_by_name.len());
        if position == nested_by_name.len() {
            nested_by_name.push((name, Vec::new()));
        }
        let (_, all_nested) = &mut nested_by_name[position];
        all_nested.extend(nested);
    }

    let expand = nested_by_name.iter().map(|(name, nested)| (name.to_string(), shape_of(nested))).collect();
    Options { expand, ..Options::default() }
}
