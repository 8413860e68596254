//! The tree of a filter. The conditions of an AML query become the same tree.

use std::sync::Arc;

use super::pattern::Pattern;
use super::words::Words;

/// The most conditions in one filter. This keeps the SQL that it becomes within SQLite's limits.
pub const MAX_CONDITIONS: usize = 500;

/// A condition that an item meets or does not meet.
#[derive(Debug, Clone, PartialEq)]
pub enum Filter {
    /// Holds when every one of the filters does.
    All(Vec<Filter>),
    /// Holds when at least one of the filters does.
    Any(Vec<Filter>),
    Not(Box<Filter>),
    /// Tests one property. The path leads to it through item properties and relationships.
    Test(Vec<String>, Test),
    /// Holds when one item behind the link or relationship `name` has the type and meets the whole filter. An empty
    /// type stands for any. `$filter` has no way to write it.
    Through {
        name: Box<str>,
        kind: Box<str>,
        filter: Arc<Filter>,
    },
    /// Holds for each generation of the item that has this id. Only AML writes this.
    GenerationOf(String),
    /// Holds when the item is in an xClass that meets the inner filter.
    Classified(Box<Filter>),
    /// Holds for an xClass that meets the inner filter, and for all that descend from one.
    ClassOrDescendant(Box<Filter>),
    /// Holds when the item has this xProperty, in the stated way or else in either.
    IsDefined(String, Option<DefinedAs>),
}

impl Filter {
    /// Makes the condition that one of the item's own properties passes a test.
    pub fn on(name: &str, test: Test) -> Self {
        Self::Test(vec![name.into()], test)
    }

    /// Returns the condition that this one does not hold.
    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// Whether any of its conditions is about this property of the item itself.
    pub fn tests(&self, name: &str) -> bool {
        match self {
            Self::All(filters) | Self::Any(filters) => filters.iter().any(|filter| filter.tests(name)),
            Self::Not(inner) => inner.tests(name),
            Self::Test(path, _) => path == &[name],
            _ => false,
        }
    }

    /// Joins filters with [`Self::Any`] or [`Self::All`]. A single one stands for itself.
    pub fn joined(mut filters: Vec<Self>, join: fn(Vec<Self>) -> Self) -> Self {
        if filters.len() == 1 {
            return filters.remove(0);
        }
        // A request may hold thousands of filters, which are charged without spare room.
        filters.shrink_to_fit();
        join(filters)
    }
}

/// What is asked of the value of one property.
#[derive(Debug, Clone, PartialEq)]
pub enum Test {
    /// Compares the property, on the left, with the literal, on the right.
    Compare(Comparison, Literal),
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    /// Equals one of the texts, whatever the case of its letters, or is the number that one of them spells.
    /// This is AML's equality, where every value is written as text.
    OneOf(Vec<String>),
    /// Compares the property with a text, which may spell a number or a date, whatever the case of their letters.
    /// `$filter` has no way to write it.
    CompareAnyCase(Comparison, String),
    /// Fits a pattern. `$filter` has no way to write it.
    Like(Pattern),
    /// Is a text that holds these words. Only ARIS writes this.
    HasWords(Words),
    /// Is among the values that another query finds.
    Among(Arc<Subquery>),
}

impl Test {
    /// Holds for a property that has no value.
    pub const IS_NULL: Self = Self::Compare(Comparison::Eq, Literal::Null);
    /// Holds for a property that has a value.
    pub const IS_NOT_NULL: Self = Self::Compare(Comparison::Ne, Literal::Null);
}

/// How an item has come to have an xProperty.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DefinedAs {
    Explicit,
    Class,
}

impl DefinedAs {
    /// Reads the word that both OData and AML use.
    pub fn named(word: &str) -> Option<Self> {
        match word.to_ascii_lowercase().as_str() {
            "explicit" => Some(Self::Explicit),
            "class" => Some(Self::Class),
            _ => None,
        }
    }
}

/// The values of one property, on the items of one type that meet a filter.
#[derive(Debug, Clone, PartialEq)]
pub struct Subquery {
    pub kind: String,
    pub filter: Option<Filter>,
    pub property: String,
}

/// An operator that compares two values, named as in OData.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Eq,
    Ne,
    Gt,
    Ge,
    Lt,
    Le,
}

impl Comparison {
    /// Returns the operator that means the same with its sides swapped: `5 lt cost` is `cost gt 5`.
    pub(super) fn mirrored(self) -> Self {
        match self {
            Self::Eq | Self::Ne => self,
            Self::Gt => Self::Lt,
            Self::Ge => Self::Le,
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
        }
    }
}

/// A value that is written out in a filter. A date is [`Literal::Text`].
#[derive(Debug, Clone, PartialEq)]
pub enum Literal {
    Null,
    Bool(bool),
    Integer(i64),
    Decimal(f64),
    Text(String),
}

impl Literal {
    /// Returns the number that a text spells, if it spells one.
    pub fn number(text: &str) -> Option<Self> {
        if let Ok(integer) = text.parse() {
            return Some(Self::Integer(integer));
        }
        let decimal: f64 = text.parse().ok()?;
        decimal.is_finite().then_some(Self::Decimal(decimal))
    }
}
