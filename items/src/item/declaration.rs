//! What an ItemType and its rows say about a type.

use chunkvault_wire::aris::AttributeType;
use serde_json::Value;

use super::Seq;
use super::data_type::DataType;
use super::names::{ARIS_MODEL, ENTRY, FILE, GRAPHIC, GROUP, ITEM_TYPE, is_of_aris};
use super::standard::id_of_type;

/// The `implementation_type` of a poly type.
pub const POLYMORPHIC: &str = "polymorphic";

/// How the items of one type behave. A type with no ItemType has one too, which says nothing.
#[derive(Debug, Default)]
pub struct Declaration {
    /// What the type's items answer as `itemtype`.
    pub id: String,
    /// The ItemType, if there is one.
    pub item_type: Option<Seq>,
    pub versioning: Versioning,
    pub properties: Vec<Property>,
    /// The xProperties that are assigned to the type. With any, it takes no others but those of an item's classes.
    pub extended: Vec<Property>,
    /// For a poly type: the types that it is a union of.
    pub members: Option<Vec<String>>,
    /// Whether its items have the attributes of ARIS, each of which is multilingual.
    pub is_of_aris: bool,
}

/// When a change makes a new generation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Versioning {
    #[default]
    Never,
    OnRequest,
    Automatic,
}

/// One declared property.
#[derive(Debug)]
pub struct Property {
    pub name: String,
    pub data_type: DataType,
    pub is_required: bool,
    pub default: Option<Value>,
    /// For a property that is numbered: its Sequence.
    pub sequence: Option<Seq>,
    /// For an item property: the type that it must point to.
    pub target: Option<String>,
    /// For an item property: whether it follows its target to a new generation, in the words of a row's `behavior`.
    pub behavior: Option<String>,
}

impl Declaration {
    /// Returns what holds for a type even if it has no ItemType.
    pub fn built_in(kind: &str) -> Self {
        let mut declaration = Self { id: id_of_type(kind), ..Self::default() };
        if kind.eq_ignore_ascii_case(ITEM_TYPE) {
            declaration.properties.push(Property::plain("label".into(), DataType::Multilingual));
        }
        if is_of_aris(kind) {
            declaration.is_of_aris = true;
            // It stays with the folder's first generation, so a change to the folder need not touch what is in it.
            let behavior = Some("hard_fixed".into());
            declaration.properties.push(Property { behavior, ..Property::link(GROUP, ENTRY) });
        }
        if kind.eq_ignore_ascii_case(ARIS_MODEL) {
            declaration.properties.push(Property::link(GRAPHIC, FILE));
        }
        declaration
    }

    /// Whether a property may have its text in several languages.
    pub fn is_multilingual(&self, name: &str) -> bool {
        match self.property(name) {
            Some(property) => property.data_type == DataType::Multilingual,
            None => self.is_of_aris && AttributeType::is_text_property(name),
        }
    }

    /// Returns a declared property.
    pub fn property(&self, name: &str) -> Option<&Property> {
        self.properties.iter().find(|property| property.name == name)
    }
}

impl Property {
    fn link(name: &str, target: &str) -> Self {
        Self { target: Some(target.into()), ..Self::plain(name.into(), DataType::Item) }
    }

    /// Declares a property of which nothing is said but its kind.
    pub fn plain(name: String, data_type: DataType) -> Self {
        Self { name, data_type, is_required: false, default: None, sequence: None, target: None, behavior: None }
    }
}
