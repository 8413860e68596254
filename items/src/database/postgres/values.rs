//! Values on their way to and from PostgreSQL.
//!
//! Its texts cannot hold U+0000, and an item's can. So that is stored as U+0001 twice, and U+0001 itself is followed by
//! U+0002. Texts keep their order in this form.

use std::borrow::Cow;
use std::error::Error;

use bytes::BytesMut;
use tokio_postgres::types::{IsNull, ToSql, Type, to_sql_checked};

use crate::database::value::{Columns, Kind, Value};
use crate::error::{ItemError, Result};

/// Returns a text as it is stored.
pub fn escape(text: &str) -> Cow<'_, str> {
    if memchr::memchr2(0, 1, text.as_bytes()).is_none() {
        return text.into();
    }
    text.replace('\u{1}', "\u{1}\u{2}").replace('\0', "\u{1}\u{1}").into()
}

fn unescape(stored: &str) -> Cow<'_, str> {
    if !stored.contains('\u{1}') {
        return stored.into();
    }
    stored.replace("\u{1}\u{1}", "\0").replace("\u{1}\u{2}", "\u{1}").into()
}

/// A parameter, with the type that PostgreSQL is told it has.
pub struct Bound {
    pub value: Box<dyn ToSql + Send + Sync>,
    pub kind: Type,
}

impl Bound {
    /// Binds one value.
    pub fn one(value: Value<'static>) -> Self {
        Self { kind: types_of(value.kind()).0, value: Box::new(value) }
    }

    /// Binds values of one kind as an array.
    pub fn array(kind: Kind, values: Vec<Value<'static>>) -> Self {
        Self { kind: types_of(kind).1, value: Box::new(values) }
    }
}

/// Returns the type of a value of this kind, and that of an array of them.
fn types_of(kind: Kind) -> (Type, Type) {
    match kind {
        Kind::Integer => (Type::INT8, Type::INT8_ARRAY),
        Kind::Real => (Type::FLOAT8, Type::FLOAT8_ARRAY),
        Kind::Bool => (Type::BOOL, Type::BOOL_ARRAY),
        Kind::Text => (Type::TEXT, Type::TEXT_ARRAY),
        Kind::Blob => (Type::BYTEA, Type::BYTEA_ARRAY),
    }
}

impl ToSql for Value<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn Error + Sync + Send>> {
        match self {
            Self::Null(_) => Ok(IsNull::Yes),
            Self::Integer(number) => number.to_sql_checked(kind, out),
            Self::Real(number) => number.to_sql_checked(kind, out),
            Self::Bool(flag) => flag.to_sql_checked(kind, out),
            Self::Text(text) => escape(text).to_sql_checked(kind, out),
            Self::Blob(bytes) => bytes.to_sql_checked(kind, out),
        }
    }

    /// The type is checked once it is known which value this is.
    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl Columns for tokio_postgres::Row {
    fn count(&self) -> usize {
        self.len()
    }

    fn value(&self, column: usize) -> Result<Value<'_>> {
        let (kind, value) = match self.columns().get(column).map(|column| column.type_()) {
            Some(&Type::INT8) => (Kind::Integer, self.try_get::<_, Option<i64>>(column)?.map(Value::Integer)),
            Some(&Type::INT4) => {
                let number: Option<i32> = self.try_get(column)?;
                (Kind::Integer, number.map(|number| Value::Integer(number.into())))
            }
            Some(&Type::FLOAT8) => (Kind::Real, self.try_get::<_, Option<f64>>(column)?.map(Value::Real)),
            Some(&Type::BOOL) => (Kind::Bool, self.try_get::<_, Option<bool>>(column)?.map(Value::Bool)),
            Some(&Type::TEXT) => {
                let stored: Option<&str> = self.try_get(column)?;
                (Kind::Text, stored.map(|stored| Value::Text(unescape(stored))))
            }
            Some(&Type::BYTEA) => {
                let bytes: Option<&[u8]> = self.try_get(column)?;
                (Kind::Blob, bytes.map(|bytes| Value::Blob(bytes.into())))
            }
            other => return Err(ItemError::Database(format!("column {column} of a row has the type {other:?}"))),
        };
        Ok(value.unwrap_or(Value::Null(kind)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_text_comes_back_as_it_was_and_keeps_its_order(one in "[\u{0}-\u{3}a]{0,6}", other in "[\u{0}-\u{3}a]{0,6}") {
            let stored = escape(&one);
            assert!(!stored.contains('\0'));
            assert_eq!(unescape(&stored), one);
            assert_eq!(stored.cmp(&escape(&other)), one.cmp(&other));
        }
    }
}
