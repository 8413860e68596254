//! The tree of a filter. The conditions of an AML query become the same tree.

use std::sync::Arc;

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
    /// Holds when one linked item or relationship row meets the whole inner filter. Only AML writes this.
    Through(String, Arc<Filter>),
}

/// What is asked of the value of one property.
#[derive(Debug, Clone, PartialEq)]
pub enum Test {
    /// Compares the property, on the left, with the literal, on the right.
    Compare(Comparison, Literal),
    Contains(String),
    StartsWith(String),
    EndsWith(String),
    /// Matches AML's pattern, in which `%` and `*` stand for any text. `$filter` has no way to write it.
    Like(String),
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
