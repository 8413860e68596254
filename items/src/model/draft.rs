//! A change to an item and to those nested in it, whether it came as JSON or as AML.

use std::collections::HashMap;

use chunkvault_base::Xxh3;
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use crate::error::{Result, bad_request, not_implemented};

const EXPANSION_BYTES: usize = 400;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Add,
    /// Adds the item unless it exists.
    Create,
    /// Adds the item, or edits it if it exists.
    Merge,
    Edit,
    Delete,
    Lock,
    Unlock,
    /// Only points at an existing item.
    Get,
}

impl Action {
    /// Items have no versions, so `update` is `edit` and `purge` is `delete`.
    pub fn parse(name: &str) -> Result<Self> {
        Ok(match name {
            "add" => Self::Add,
            "create" => Self::Create,
            "merge" => Self::Merge,
            "edit" | "update" => Self::Edit,
            "delete" | "purge" => Self::Delete,
            "lock" => Self::Lock,
            "unlock" => Self::Unlock,
            "get" => Self::Get,
            "" => return bad_request("the action is empty"),
            other => return not_implemented(&format!("the action {}", excerpt(other))),
        })
    }
}

#[derive(Debug, Clone, Default)]
pub struct Draft {
    pub kind: Option<String>,
    pub id: Option<String>,
    pub action: Option<Action>,
    pub fields: Vec<(String, Field)>,
    /// For a new File: only its creator and the admins read it until it is attached to an item.
    pub is_private: bool,
    /// For a File or a Located row: the digest that the vault has measured.
    pub xxh3: Option<Xxh3>,
}

#[derive(Debug, Clone)]
pub enum Field {
    Value(Value),
    Item(Draft),
    Rows(Vec<Draft>),
}

impl Draft {
    pub fn reference(kind: Option<String>, id: String) -> Self {
        Self { kind, id: Some(id), action: Some(Action::Get), ..Self::default() }
    }

    pub fn set_digest(&mut self, text: &str) -> Result<()> {
        let Ok(xxh3) = text.parse() else { return bad_request(format!("{} is no XXH3-128", excerpt(text))) };
        self.xxh3 = Some(xxh3);
        Ok(())
    }

    pub fn set_private(&mut self, text: &str) -> Result<()> {
        self.is_private = match text.trim() {
            "true" | "1" => true,
            "false" | "0" => false,
            other => return bad_request(format!("chunkvault.private must be true or false, not {}", excerpt(other))),
        };
        Ok(())
    }

    pub fn with(mut self, name: &str, field: Field) -> Self {
        self.fields.push((name.into(), field));
        self
    }

    /// The memory that [`Self::shape`] may take.
    pub fn weight_of_shape(&self) -> usize {
        let of_field = |(_, field): &(String, Field)| match field {
            Field::Value(_) => 0,
            Field::Item(draft) => EXPANSION_BYTES + draft.weight_of_shape(),
            Field::Rows(rows) => EXPANSION_BYTES + rows.iter().map(Self::weight_of_shape).sum::<usize>(),
        };
        self.fields.iter().map(of_field).sum()
    }

    /// The expansions that show what this draft nests, as the reply to a deep insert does.
    pub fn shape(&self) -> Options {
        shape_of(&[self])
    }
}

fn shape_of(drafts: &[&Draft]) -> Options {
    let mut groups: Vec<(&String, Vec<&Draft>)> = Vec::new();
    let mut positions = HashMap::new();
    for (name, field) in drafts.iter().flat_map(|draft| &draft.fields) {
        let nested = match field {
            Field::Item(draft) if draft.action != Some(Action::Get) => std::slice::from_ref(draft),
            Field::Rows(rows) => rows,
            _ => continue,
        };
        let position = *positions.entry(name).or_insert_with(|| {
            groups.push((name, Vec::new()));
            groups.len() - 1
        });
        groups[position].1.extend(nested);
    }
    let expand = groups.iter().map(|(name, nested)| ((*name).clone(), shape_of(nested))).collect();
    Options { expand, ..Options::default() }
}
