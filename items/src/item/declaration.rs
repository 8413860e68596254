//! What an ItemType and its rows say about a type.

use chunkvault_wire::aris::AttributeType;
use serde_json::Value;

use super::Seq;
use super::data_type::DataType;
use super::names::{ARIS_MODEL, ARIS_OBJECT, FILE, GRAPHIC, ITEM_TYPE};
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
    pub has_attributes: bool,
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
        if kind.eq_ignore_ascii_case(ARIS_MODEL) {
            let graphic = Property::plain(GRAPHIC.into(), DataType::Item);
            declaration.properties.push(Property { target: Some(FILE.into()), ..graphic });
        }
        declaration.has_attributes = [ARIS_OBJECT, ARIS_MODEL].iter().any(|known| known.eq_ignore_ascii_case(kind));
        declaration
    }

    /// Whether a property may have its text in several languages.
    pub fn is_multilingual(&self, name: &str) -> bool {
        match self.property(name) {
            Some(property) => property.data_type == DataType::Multilingual,
            None => self.has_attributes && AttributeType::is_text_property(name),
        }
    }

    /// Returns a declared property.
    pub fn property(&self, name: &str) -> Option<&Property> {
        self.properties.iter().find(|property| property.name == name)
    }
}

impl Property {
    /// Declares a property of which nothing is said but its kind.
    pub fn plain(name: String, data_type: DataType) -> Self {
        Self { name, data_type, is_required: false, default: None, sequence: None, target: None, behavior: None }
    }
}
