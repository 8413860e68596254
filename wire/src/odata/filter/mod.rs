//! The `$filter` option, such as `name eq 'bolt' and cost gt 5`, as a typed tree.

mod parser;
mod pattern;
mod tree;
mod words;

pub use self::parser::parse;
pub use self::pattern::Pattern;
pub use self::tree::{Comparison, DefinedAs, Filter, Literal, MAX_CONDITIONS, Subquery, Test};
pub use self::words::Words;
