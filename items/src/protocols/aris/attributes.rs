//! Reading and writing the attributes of an object or a model.

use std::collections::HashSet;

use chunkvault_wire::aris::{Attribute, AttributeType, AttributeValue, Language, as_html, without_markup};
use chunkvault_wire::language::{ENGLISH, Languages};
use serde_json::Value;

use super::Aris;
use super::things::guid_of;
use crate::error::{Result, bad_request};
use crate::model::{Action, Draft, FILE, Field, Item, Link, Seq, Translation, text_of};
use crate::protocols::adapters::{Object, draft_for, new_file};

/// Reading.
impl Aris<'_> {
    /// Returns the attributes of an item that the request asks for.
    pub(super) fn render_attributes(&self, item: &Item) -> Result<Vec<Value>> {
        let all;
        let kinds = match &self.shown.attributes {
            Some(listed) => listed,
            None => {
                all = self.attribute_types(item)?;
                &all
            }
        };
        let mut attributes = Vec::new();
        for kind in kinds {
            attributes.extend(self.render_attribute(item, kind)?.map(Value::from));
        }
        Ok(attributes)
    }

    /// Returns the types for which an item may have a value.
    fn attribute_types(&self, item: &Item) -> Result<Vec<AttributeType>> {
        let links = self.session.link_names(item)?;
        let names = self.session.shown_names(item).chain(links.iter().map(String::as_str));
        let mut seen = HashSet::new();
        Ok(names.filter_map(AttributeType::of_property).filter(|kind| seen.insert(kind.clone())).collect())
    }

    fn render_attribute(&self, item: &Item, kind: &AttributeType) -> Result<Option<Object>> {
        self.session.check_time()?;
        let mut attribute = Object::new();
        let mut set = |name: &str, value: Value| self.session.set_member(&mut attribute, name, value);
        let value = self.session.value(item, kind.property())?.filter(|value| !value.is_null());
        let file = if value.is_none() { self.file_behind(item, &kind.file_property())? } else { None };
        if value.is_none() && file.is_none() {
            return Ok(None);
        }

        let code = self.session.language_of(item, kind.property())?;
        let language = if code == Some(ENGLISH) && self.shown.language.code != ENGLISH {
            Language::english()
        } else {
            self.shown.language.clone()
        };
        set("kind", "ATTRIBUTE".into())?;
        set("id", format!("{}#{}#{}", guid_of(item), kind.api_name(), language.tag).into())?;
        set("type", kind.shown())?;
        set("apiname", kind.api_name().into())?;
        set("typename", kind.label().into())?;
        set("language", language.tag.into())?;

        if let Some(file) = file {
            set("value", self.marker.place_of(&file).into())?;
            set("binary", true.into())?;
            set("filename", file.text("filename").into())?;
            set("file_id", file.id.into())?;
        }
        match value {
            Some(Value::String(time)) if kind.is_timestamp() => set("value", format!("{time}Z").into())?,
            Some(Value::String(text)) if self.shown.has_styled_text => {
                set("styled_value", self.styled(item, kind, &text)?.into())?;
                set("value", text.into())?;
            }
            Some(value) => set("value", value)?,
            None => {}
        }
        Ok(Some(attribute))
    }

    /// Returns a text as HTML. Another protocol may have changed the text since it was styled.
    fn styled(&self, item: &Item, kind: &AttributeType, text: &str) -> Result<String> {
        let stored = self.session.value(item, &kind.styled_property())?.as_ref().and_then(text_of);
        Ok(stored.filter(|html| without_markup(html) == text).unwrap_or_else(|| as_html(text)))
    }

    /// Returns the File that a property links to, if the caller may read it.
    pub(super) fn file_behind(&self, item: &Item, name: &str) -> Result<Option<Item>> {
        Ok(match self.session.link(item, name)? {
            Link::To(target) if target.is(FILE) => Some(*target),
            _ => None,
        })
    }
}

/// Writing.
impl Aris<'_> {
    /// Adds attributes to the draft of a new item, or of the `stored` one.
    pub(super) fn with_attributes(
        &self,
        mut draft: Draft,
        given: &[Attribute],
        stored: Option<&Item>,
    ) -> Result<Draft> {
        let nothing = Item::default();
        let stored = stored.unwrap_or(&nothing);
        for Attribute { kind, language, value } in given {
            let code = &language.as_ref().unwrap_or(&self.shown.language).code;
            let styled = kind.styled_property();
            draft = match value {
                AttributeValue::File(id) => {
                    let draft = self.without_texts(draft, stored, kind, &Languages::All)?;
                    draft.with(&kind.file_property(), Field::Item(new_file(self.request, *id)?))
                }
                AttributeValue::Styled(html) => self
                    .without_file(draft, stored, kind)?
                    .with(kind.property(), in_language(code, without_markup(html).into()))
                    .with(&styled, in_language(code, html.as_str().into())),
                AttributeValue::Plain(text @ Value::String(_)) => {
                    let draft = self.without(draft, stored, &styled, &Languages::These(vec![code.clone()]))?;
                    self.without_file(draft, stored, kind)?.with(kind.property(), in_language(code, text.clone()))
                }
                // A number or a truth value is the same in all languages.
                AttributeValue::Plain(value) => {
                    let draft = self.without_texts(draft, stored, kind, &Languages::All)?;
                    let mut draft = self.without_file(draft, stored, kind)?;
                    draft.fields.retain(|(name, field)| name != kind.property() || !is_in_english(field));
                    draft.with(kind.property(), in_language(ENGLISH, value.clone()))
                }
            };
        }
        Ok(draft)
    }

    /// Whether an item reads as having all of these attributes already.
    pub(super) fn has_attributes(&self, item: &Item, given: &[Attribute]) -> Result<bool> {
        for Attribute { kind, language, value } in given {
            let code = &language.as_ref().unwrap_or(&self.shown.language).code;
            let stored = self.session.translations(item, kind.property(), &Languages::These(vec![code.clone()]))?;
            if !matches!((value, &stored[..]), (AttributeValue::Plain(value), [(_, stored)]) if value == *stored) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Removes the attributes that `typenumbers` lists: in the request's language if it names one, and else in all.
    pub(super) fn delete_attributes(&self, item: &Item) -> Result<()> {
        let Some(list) = self.request.parameter("typenumbers") else {
            return bad_request("typenumbers must list the attributes to remove");
        };
        let languages = match self.request.parameter("language") {
            Some(_) => Languages::These(vec![self.shown.language.code.clone()]),
            None => Languages::All,
        };
        let mut draft = draft_for(item, Action::Edit);
        for kind in AttributeType::parse_list(&list)? {
            kind.require_writable()?;
            let is_text = self.session.value(item, kind.property())?.is_some_and(|value| value.is_string());
            draft = self.without_texts(draft, item, &kind, if is_text { &languages } else { &Languages::All })?;
            draft = self.without_file(draft, item, &kind)?;
        }
        self.edit(item, &draft).map(drop)
    }

    /// Returns the Files of an item's binary attributes.
    pub(super) fn binary_files(&self, item: &Item) -> Result<Vec<Seq>> {
        let mut files = Vec::new();
        for name in self.session.link_names(item)? {
            if AttributeType::of_property(&name).is_some_and(|kind| kind.file_property() == name) {
                files.extend(self.session.link_seq(item, &name)?);
            }
        }
        Ok(files)
    }

    fn without_texts(&self, draft: Draft, stored: &Item, kind: &AttributeType, languages: &Languages) -> Result<Draft> {
        let draft = self.without(draft, stored, kind.property(), languages)?;
        self.without(draft, stored, &kind.styled_property(), languages)
    }

    fn without(&self, mut draft: Draft, stored: &Item, property: &str, languages: &Languages) -> Result<Draft> {
        if stored.props.contains_key(property) {
            for (code, _) in self.session.translations(stored, property, languages)? {
                draft = draft.with(property, in_language(code, Value::Null));
            }
        }
        Ok(draft)
    }

    fn without_file(&self, draft: Draft, stored: &Item, kind: &AttributeType) -> Result<Draft> {
        let link = kind.file_property();
        let has_file = stored.is_stored() && self.session.link_seq(stored, &link)?.is_some();
        Ok(if has_file { draft.with(&link, Field::Value(Value::Null)) } else { draft })
    }
}

fn in_language(code: &str, text: Value) -> Field {
    Field::Translation(Translation { language: code.into(), text, is_main: true })
}

fn is_in_english(field: &Field) -> bool {
    matches!(field, Field::Translation(translation) if translation.language == ENGLISH)
}
