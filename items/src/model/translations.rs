//! Multilingual properties. A caller reads and writes one in their own language, and reads English where that is missing.

use std::collections::HashMap;

use chunkvault_wire::language::{ENGLISH, Languages};
use serde_json::Value;

use super::draft::Field;
use super::session::Session;
use crate::error::{Result, bad_request};
use crate::item::names::{split_translation_key, translation_key};
use crate::item::{Item, is_blank};

/// The texts that one draft has replaced, by their keys.
pub type ReplacedTexts = HashMap<String, Option<Value>>;

impl Session<'_> {
    /// Returns the language in which the caller sees a property, or none unless that is multilingual and has a text.
    pub fn language_of(&self, item: &Item, name: &str) -> Result<Option<&str>> {
        if !self.db.declaration(&item.kind)?.is_multilingual(name) {
            return Ok(None);
        }
        let has_text = |language: &&str| item.text(&translation_key(name, language)).is_some();
        Ok([self.who.language.as_str(), ENGLISH].into_iter().find(has_text))
    }

    /// Returns the wanted languages in which a multilingual property has a text, each with that text.
    pub fn translations<'i>(
        &self,
        item: &'i Item,
        name: &str,
        wanted: &Languages,
    ) -> Result<Vec<(&'i str, &'i Value)>> {
        let mut translations = Vec::new();
        if self.db.declaration(&item.kind)?.is_multilingual(name) {
            self.db.check()?;
            for (key, text) in &item.props {
                let (property, language) = split_translation_key(key);
                if property == name && wanted.includes(language) && !text.is_null() {
                    translations.push((language, text));
                }
            }
        }
        Ok(translations)
    }

    /// Puts a field on a multilingual property.
    pub(super) fn translate(
        &self,
        item: &mut Item,
        name: &str,
        field: &Field,
        replaced: &mut ReplacedTexts,
    ) -> Result<()> {
        let (language, text) = match field {
            Field::Value(text) => (&self.who.language, text),
            Field::Translation(translation) => (&translation.language, &translation.text),
            _ => return bad_request(format!("{name} is declared to hold text, and takes no item")),
        };
        let key = translation_key(name, language);
        // A client that has read all languages has its own twice, and may send both back with only one of them changed.
        let before = replaced.entry(key.clone()).or_insert_with(|| item.props.get(&key).cloned());
        if before.as_ref() == Some(text) {
            return Ok(());
        }

        if is_blank(text) && language != ENGLISH {
            item.props.shift_remove(&key);
        } else {
            // The name itself is what lists the property among the item's.
            item.props.entry(name).or_insert(Value::Null);
            item.props.insert(key, text.clone());
        }
        Ok(())
    }
}
