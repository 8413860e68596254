//! A property of a query, such as `<cost condition="between">1 and 5</cost>`.

use super::values::parse_list;
use crate::odata::filter::{Comparison, Filter, Pattern, Test};
use crate::text::excerpt;
use crate::{Result, WireError, malformed};

/// Returns what the attribute `condition` asks of the property `name`, whose element holds `text`.
///
/// A negative condition also holds for a property with no value, as OData's `ne` does.
pub fn parse_condition(name: &str, condition: &str, text: &str) -> Result<Filter> {
    let test = |test| Filter::on(name, test);
    let ordered = |comparison| Ok(test(Test::CompareAnyCase(comparison, text.into())));
    let equals = || test(Test::OneOf(vec![text.into()]));
    let is_like = || Pattern::from_aml(text).map(Test::Like).map(test);
    let is_in = || parse_list("the list of an `in`", text).map(Test::OneOf).map(test);

    let words: Vec<_> = condition.split_whitespace().take(4).collect();
    match words.join(" ").to_ascii_lowercase().as_str() {
        "eq" | "" => Ok(equals()),
        "ne" => Ok(equals().negated()),
        "gt" => ordered(Comparison::Gt),
        "ge" => ordered(Comparison::Ge),
        "lt" => ordered(Comparison::Lt),
        "le" => ordered(Comparison::Le),
        "is null" => Ok(test(Test::IS_NULL)),
        "is not null" => Ok(test(Test::IS_NOT_NULL)),
        "is" if text.trim().eq_ignore_ascii_case("null") => Ok(test(Test::IS_NULL)),
        "is" if text.trim().eq_ignore_ascii_case("not null") => Ok(test(Test::IS_NOT_NULL)),
        "like" => is_like(),
        "not like" => is_like().map(Filter::negated),
        "in" => is_in(),
        "not in" => is_in().map(Filter::negated),
        "between" => between(name, text),
        "not between" => between(name, text).map(Filter::negated),
        _ => Err(WireError::Unsupported(format!("the condition {} is not supported", excerpt(condition)))),
    }
}

/// Reads `low and high`, both of which count as inside.
fn between(name: &str, text: &str) -> Result<Filter> {
    const AND: &str = " and ";
    let Some(start) = text.to_ascii_lowercase().find(AND) else {
        return malformed(format!("between takes two values with `and` between them, not {}", excerpt(text)));
    };
    let low = bound(&text[..start])?;
    let high = bound(&text[start + AND.len()..])?;
    Ok(within(name, Test::CompareAnyCase(Comparison::Ge, low), Test::CompareAnyCase(Comparison::Le, high)))
}

/// Returns the condition that a property passes the tests of both ends of a range.
pub(super) fn within(name: &str, low: Test, high: Test) -> Filter {
    Filter::All(vec![Filter::on(name, low), Filter::on(name, high)])
}

/// Reads one end of a range, which may stand in quotes.
fn bound(text: &str) -> Result<String> {
    let text = text.trim();
    if !text.ends_with('\'') {
        return Ok(text.into());
    }
    match <[String; 1]>::try_from(parse_list("between", text)?) {
        Ok([value]) => Ok(value),
        Err(_) => malformed("between takes one value on each side of `and`"),
    }
}
