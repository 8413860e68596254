//! The small languages inside AML: the `condition` of a property, and the `where` of an Item. Both become a
//! [`Filter`](crate::odata::filter::Filter), so none of their text ever reaches a database as SQL.

mod condition;
mod values;
mod where_clause;

pub use self::condition::parse_condition;
pub use self::values::{parse_list, property_name};
pub use self::where_clause::parse_where;
