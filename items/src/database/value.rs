//! The values that go into a statement and come out of its rows, whichever database runs it.

use std::borrow::Cow;

use crate::error::{ItemError, Result};

/// The values of a statement's parameters, from `?1` on.
pub type Values<'a> = &'a [&'a dyn Parameter];

/// Makes [`Values`] of its arguments.
macro_rules! params {
    ($($value:expr),* $(,)?) => {
        &[$(&$value as &dyn $crate::database::value::Parameter),*] as $crate::database::value::Values<'_>
    };
}
pub(super) use params;

/// The type of a value. PostgreSQL has to know it even of a null.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Integer,
    Real,
    Bool,
    Text,
    Blob,
}

/// One parameter, or one column of a row.
#[derive(Debug, Clone, PartialEq)]
pub enum Value<'a> {
    Null(Kind),
    Integer(i64),
    Real(f64),
    Bool(bool),
    Text(Cow<'a, str>),
    Blob(Cow<'a, [u8]>),
}

impl Value<'_> {
    /// Returns its type.
    pub fn kind(&self) -> Kind {
        match self {
            Self::Null(kind) => *kind,
            Self::Integer(_) => Kind::Integer,
            Self::Real(_) => Kind::Real,
            Self::Bool(_) => Kind::Bool,
            Self::Text(_) => Kind::Text,
            Self::Blob(_) => Kind::Blob,
        }
    }

    /// Returns about how much memory it takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Text(text) => size_of::<Self>() + text.len(),
            Self::Blob(bytes) => size_of::<Self>() + bytes.len(),
            _ => size_of::<Self>(),
        }
    }

    /// Returns the same value, which borrows nothing.
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null(kind) => Value::Null(kind),
            Self::Integer(number) => Value::Integer(number),
            Self::Real(number) => Value::Real(number),
            Self::Bool(flag) => Value::Bool(flag),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Blob(bytes) => Value::Blob(bytes.into_owned().into()),
        }
    }
}

/// What can be the value of a parameter.
pub trait Parameter {
    fn to_value(&self) -> Value<'_>;
}

/// A parameter whose type tells its kind, so that an `Option` of it can be one too.
trait OfOneKind: Parameter {
    const KIND: Kind;
}

macro_rules! parameter {
    ($type:ty, $kind:ident, |$given:ident| $stored:expr) => {
        impl Parameter for $type {
            fn to_value(&self) -> Value<'_> {
                let $given = self;
                Value::$kind($stored)
            }
        }

        impl OfOneKind for $type {
            const KIND: Kind = Kind::$kind;
        }
    };
}

parameter!(i64, Integer, |number| *number);
parameter!(u8, Integer, |number| (*number).into());
parameter!(u32, Integer, |number| (*number).into());
parameter!(u64, Integer, |number| (*number).try_into().unwrap_or(i64::MAX));
parameter!(f64, Real, |number| *number);
parameter!(bool, Bool, |flag| *flag);
parameter!(str, Text, |text| text.into());
parameter!(String, Text, |text| text.into());
parameter!([u8], Blob, |bytes| bytes.into());
parameter!([u8; 32], Blob, |bytes| bytes.into());
parameter!(Vec<u8>, Blob, |bytes| bytes.into());

impl<T: Parameter + ?Sized> Parameter for &T {
    fn to_value(&self) -> Value<'_> {
        T::to_value(self)
    }
}

impl<T: OfOneKind + ?Sized> OfOneKind for &T {
    const KIND: Kind = T::KIND;
}

impl<T: OfOneKind> Parameter for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null(T::KIND), T::to_value)
    }
}

impl Parameter for Value<'_> {
    fn to_value(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            Self::Blob(bytes) => Value::Blob(Cow::Borrowed(bytes)),
            small => small.clone(),
        }
    }
}

/// Returns a list of values as [`Values`].
pub fn as_parameters<'a>(values: &'a [Value<'_>]) -> Vec<&'a dyn Parameter> {
    values.iter().map(|value| value as &dyn Parameter).collect()
}

/// Returns a copy of the values that can be kept.
pub fn owned(values: Values<'_>) -> Vec<Value<'static>> {
    values.iter().map(|value| value.to_value().into_owned()).collect()
}

/// The columns of a row, as one of the databases has them.
pub trait Columns {
    fn count(&self) -> usize;
    fn value(&self, column: usize) -> Result<Value<'_>>;
}

/// What is done with each row of a query's result.
pub type Visit<'a> = &'a mut dyn FnMut(&Row<'_>) -> Result<()>;

/// One row of a query's result.
pub struct Row<'a>(pub &'a dyn Columns);

impl Row<'_> {
    /// Returns a column, counted from zero.
    pub fn get<T: FromColumn>(&self, column: usize) -> Result<T> {
        T::from_column(self.0.value(column)?).ok_or_else(|| of_wrong_type(column))
    }

    /// Returns a column that holds text, without a copy where that is possible.
    pub fn text(&self, column: usize) -> Result<Cow<'_, str>> {
        match self.0.value(column)? {
            Value::Text(text) => Ok(text),
            _ => Err(of_wrong_type(column)),
        }
    }

    /// Returns a copy of all columns.
    pub fn values(&self) -> Result<Vec<Value<'static>>> {
        (0..self.0.count()).map(|column| Ok(self.0.value(column)?.into_owned())).collect()
    }
}

fn of_wrong_type(column: usize) -> ItemError {
    ItemError::Database(format!("column {column} of a row has an unexpected value"))
}

/// What a column can be read as.
pub trait FromColumn: Sized {
    /// Returns none if the value is of another type, or out of range.
    fn from_column(value: Value<'_>) -> Option<Self>;
}

macro_rules! from_column {
    ($type:ty, $($pattern:pat => $read:expr),+) => {
        impl FromColumn for $type {
            fn from_column(value: Value<'_>) -> Option<Self> {
                match value {
                    $($pattern => $read,)+
                    _ => None,
                }
            }
        }
    };
}

from_column!(i64, Value::Integer(number) => Some(number));
from_column!(u8, Value::Integer(number) => number.try_into().ok());
from_column!(u32, Value::Integer(number) => number.try_into().ok());
from_column!(u64, Value::Integer(number) => number.try_into().ok());
from_column!(usize, Value::Integer(number) => number.try_into().ok());
from_column!(f64, Value::Real(number) => Some(number));
from_column!(bool, Value::Bool(flag) => Some(flag), Value::Integer(number) => Some(number != 0));
from_column!(String, Value::Text(text) => Some(text.into_owned()));
from_column!(Vec<u8>, Value::Blob(bytes) => Some(bytes.into_owned()));
from_column!([u8; 32], Value::Blob(bytes) => (*bytes).try_into().ok());

impl<T: FromColumn> FromColumn for Option<T> {
    fn from_column(value: Value<'_>) -> Option<Self> {
        match value {
            Value::Null(_) => Some(None),
            value => T::from_column(value).map(Some),
        }
    }
}
