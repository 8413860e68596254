//! Items that are known by the values of some properties, their **key**, as the records of Maximo's sets are.

use chunkvault_wire::odata::filter::{Filter, Literal, Test};
use chunkvault_wire::text::{excerpt, parse_unsigned};
use serde_json::Value;

use super::session::Session;
use crate::error::{Result, bad_request, conflict};
use crate::item::{Item, Seq};

/// A key stands in links.
const MAX_KEY_BYTES: usize = 255;
const FIRST_NUMBER: u64 = 1001;
/// A filter with more values than this goes without the index.
const MAX_LOOKED_UP_VALUES: usize = 100;

/// A type whose items have a key.
#[derive(Clone, Copy)]
pub struct Keyed<'a> {
    pub kind: &'a str,
    /// The properties of the key. The database has an index for them.
    pub names: &'a [&'a str],
}

impl Keyed<'_> {
    /// Joins the values of a key with slashes. It gives none without the first, or if they are too long.
    pub fn join(&self, value_of: impl Fn(&str) -> Option<String>) -> Option<String> {
        let values: Vec<_> = self.names.iter().map(|name| value_of(name).unwrap_or_default()).collect();
        let key = values.join("/");
        (!values.first()?.is_empty() && key.len() <= MAX_KEY_BYTES).then_some(key)
    }

    /// Whether an item's key has these very values. With slashes in them, other values may join to the same key.
    pub fn has_values(&self, item: &Item, value_of: impl Fn(&str) -> Option<String>) -> bool {
        let folded = |value: Option<String>| value.unwrap_or_default().to_ascii_lowercase();
        self.names.iter().all(|name| folded(item.text(name)) == folded(value_of(name)))
    }

    /// Returns an item's key, if it has one.
    pub fn key_of(&self, item: &Item) -> Option<String> {
        let is_text = |value: &Value| value.is_null() || value.is_string() || value.is_u64();
        let has_texts = self.names.iter().all(|name| item.props.get(*name).is_none_or(is_text));
        self.join(|name| item.text(name)).filter(|_| has_texts)
    }
}

impl Session<'_> {
    /// Returns the oldest item with this key that the caller may read. Other protocols do not keep keys unique.
    pub fn find_by_key(&self, keyed: Keyed<'_>, key: &str) -> Result<Option<Item>> {
        for seq in self.all_with_key(keyed, key)? {
            if let Some(readable) = self.readable(seq)? {
                return Ok(Some(readable));
            }
        }
        Ok(None)
    }

    /// Fails unless a new item has a usable key, and no other has that, whether or not the caller may read it.
    pub fn require_unique_key(&self, keyed: Keyed<'_>, item: &Item) -> Result<()> {
        let names = keyed.names.join(" and ");
        let key = keyed.key_of(item).unwrap_or_default();
        let holders = self.all_with_key(keyed, &key)?;
        if !holders.contains(&item.seq) {
            return bad_request(format!("the key, {names}, must be text of at most {MAX_KEY_BYTES} bytes"));
        }
        if holders.len() > 1 {
            return conflict(format!("a record whose {names} is {} exists already", excerpt(&key)));
        }
        Ok(())
    }

    /// Returns a number that no item of the type has as the first value of its key, and that is never given again.
    pub fn next_key_number(&self, keyed: Keyed<'_>) -> Result<String> {
        let setting = format!("next_number_{}", keyed.kind);
        let stored = self.db.setting(&setting)?.and_then(|digits| parse_unsigned(&String::from_utf8_lossy(&digits)));
        let mut number = stored.unwrap_or(FIRST_NUMBER);
        // The steps grow, so a long run of imported numbers is passed in a few.
        let mut step: u64 = 1;
        while !self.db.items_with_first_key(keyed.kind, &number.to_string(), 1)?.is_empty() {
            self.db.check()?;
            number = number.wrapping_add(step);
            step = step.checked_mul(2).unwrap_or(1);
        }
        self.db.set_setting(&setting, number.wrapping_add(1).to_string().as_bytes())?;
        Ok(number.to_string())
    }

    /// Returns a filter with the same meaning that goes by the index, if it asks for some values of the key.
    pub fn by_way_of_keys(&self, keyed: Keyed<'_>, filter: Filter) -> Result<Filter> {
        let Some(values) = keyed.names.first().and_then(|name| wanted_values(&filter, name)) else { return Ok(filter) };
        let mut ids = Vec::new();
        for value in values {
            let as_number = value.parse::<i64>().ok().map(|number| number.to_string());
            for text in [Some(value), as_number.as_ref().filter(|number| *number != value)].into_iter().flatten() {
                for seq in self.db.items_with_first_key(keyed.kind, text, u32::MAX)? {
                    self.reserve(size_of::<Item>())?;
                    ids.extend(self.db.id_of(Some(seq))?);
                }
            }
        }
        Ok(Filter::All(vec![Filter::on("id", Test::OneOf(ids)), filter]))
    }

    fn all_with_key(&self, keyed: Keyed<'_>, key: &str) -> Result<Vec<Seq>> {
        let slash_after_only_value = if keyed.names.len() == 1 { "/" } else { "" };
        self.db.items_with_key(keyed.kind, &format!("{key}{slash_after_only_value}"))
    }
}

/// Returns the values of which a filter demands one for a property, if the index compares them as the filter does.
fn wanted_values<'f>(filter: &'f Filter, name: &str) -> Option<&'f [String]> {
    let is_plain = |text: &String| text.is_ascii() && !matches!(Literal::number(text), Some(Literal::Decimal(_)));
    match filter {
        Filter::All(filters) => filters.iter().find_map(|filter| wanted_values(filter, name)),
        Filter::Test(path, Test::OneOf(texts)) if path == &[name] && texts.len() <= MAX_LOOKED_UP_VALUES => {
            texts.iter().all(is_plain).then_some(texts)
        }
        _ => None,
    }
}
