//! Sequences, from which items are numbered. A number is taken in the change that uses it, so none is given twice, and
//! a change that fails uses none up.

use serde_json::Value;

use super::session::Session;
use crate::error::{Result, bad_request, conflict};
use crate::item::names::SEQUENCE;
use crate::item::{Item, Seq};

const MAX_DIGITS: i64 = 100;

/// The numbers in a Sequence.
pub struct Counter {
    /// The number that was given last.
    value: i64,
    step: i64,
    digits: usize,
    padding: char,
}

impl Counter {
    /// Reads a Sequence, and fails if it could give no number.
    pub fn of(sequence: &Item) -> Result<Self> {
        let number = |name: &str, default: i64, allowed: std::ops::RangeInclusive<i64>| {
            let text = sequence.text(name).filter(|text| !text.is_empty());
            match text.map_or(Ok(default), |text| text.trim().parse()) {
                Ok(number) if allowed.contains(&number) => Ok(number),
                _ => bad_request(format!(
                    "a Sequence's {name} must be a whole number from {} to {}",
                    allowed.start(),
                    allowed.end()
                )),
            }
        };
        let padding = sequence.text("pad_with").unwrap_or_default();
        if padding.chars().count() > 1 {
            return bad_request("a Sequence's pad_with is one character");
        }
        Ok(Self {
            value: number("value", 0, 0..=i64::MAX)?,
            step: number("step", 1, 1..=i64::MAX)?,
            digits: number("pad_to", 0, 0..=MAX_DIGITS)? as usize,
            padding: padding.chars().next().unwrap_or('0'),
        })
    }
}

impl Session<'_> {
    /// Advances a Sequence, and returns its new number with its prefix and suffix. That needs no right to change it.
    pub fn next_number(&self, sequence: Seq) -> Result<String> {
        let Some(mut sequence) = self.db.item_in_force(Some(sequence), SEQUENCE)? else {
            return conflict("this Sequence has no effect until an admin saves it");
        };
        let counter = Counter::of(&sequence)?;
        let Some(next) = counter.value.checked_add(counter.step) else {
            return conflict("the Sequence has no numbers left");
        };

        let digits = next.to_string();
        let was_text = sequence.props.get("value").is_some_and(Value::is_string);
        sequence.props.insert("value".into(), if was_text { digits.as_str().into() } else { next.into() });
        self.db.update_item(&sequence)?;

        let prefix = sequence.text("prefix").unwrap_or_default();
        let padding = counter.padding.to_string().repeat(counter.digits.saturating_sub(digits.len()));
        let suffix = sequence.text("suffix").unwrap_or_default();
        Ok(format!("{prefix}{padding}{digits}{suffix}"))
    }
}
