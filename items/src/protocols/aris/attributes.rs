//! Reading and writing the attributes of an object or a model.

use std::collections::{HashMap, HashSet};

use chunkvault_base::FileId;
use chunkvault_wire::aris::{Attribute, AttributeType, AttributeValue, Language, as_html, without_markup};
use chunkvault_wire::language::{ENGLISH, Languages};
use serde_json::Value;

use super::Aris;
use super::objects_and_models::guid_of;
use crate::error::{Result, bad_request};
use crate::model::{Action, Draft, FILE, Field, Item, Link, Seq, Translation, text_of, translation_key};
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
        self.require_one_value_each(given)?;
        for attribute @ Attribute { kind, value, .. } in given {
            let code = self.language_code(attribute);
            let styled = kind.styled_property();
            draft = match value {
                AttributeValue::File(id) => {
                    let draft = self.without_texts(draft, stored, kind, &Languages::All)?;
                    self.with_file(draft, stored, kind, *id)?
                }
                AttributeValue::Styled(html) => self
                    .without_file(draft, stored, kind)?
                    .with(kind.property(), in_language(code, without_markup(html).into()))
                    .with(&styled, in_language(code, html.as_str().into())),
                // So a text that is sent back keeps its style.
                AttributeValue::Plain(text @ Value::String(_)) if has_text(stored, kind.property(), code, text) => {
                    draft
                }
                AttributeValue::Plain(text @ Value::String(_)) => {
                    let draft = self.without(draft, stored, &styled, &Languages::These(vec![code.to_string()]))?;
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

    /// Fails if two attributes would take the same place, of which only the last would be kept.
    fn require_one_value_each(&self, given: &[Attribute]) -> Result<()> {
        let mut languages_by_type: HashMap<_, HashSet<_>> = HashMap::new();
        for attribute in given {
            let is_text =
                matches!(attribute.value, AttributeValue::Styled(_) | AttributeValue::Plain(Value::String(_)));
            // None stands for all languages.
            let language = is_text.then(|| self.language_code(attribute));
            let taken = languages_by_type.entry(&attribute.kind).or_default();
            if !taken.insert(language) || taken.len() > 1 && taken.contains(&None) {
                let name = attribute.kind.api_name();
                return bad_request(format!("{name} is given twice; only a text has a value for each language"));
            }
        }
        Ok(())
    }

    fn language_code<'c>(&'c self, attribute: &'c Attribute) -> &'c str {
        &attribute.language.as_ref().unwrap_or(&self.shown.language).code
    }

    /// Whether an item has all of these attributes already.
    pub(super) fn has_attributes(&self, item: &Item, given: &[Attribute]) -> bool {
        given.iter().all(|attribute| {
            let has = |value: &Value| has_text(item, attribute.kind.property(), self.language_code(attribute), value);
            match &attribute.value {
                AttributeValue::Plain(value) => has(value),
                AttributeValue::Styled(html) => {
                    let text = without_markup(html);
                    let styled =
                        item.text(&translation_key(&attribute.kind.styled_property(), self.language_code(attribute)));
                    styled.unwrap_or_else(|| as_html(&text)) == *html && has(&text.into())
                }
                AttributeValue::File(_) => false,
            }
        })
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
            let is_text = item.props.get(kind.property()).is_none_or(|value| value.is_string() || value.is_null());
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

    fn with_file(&self, draft: Draft, stored: &Item, kind: &AttributeType, id: FileId) -> Result<Draft> {
        let link = kind.file_property();
        let earlier = if stored.is_stored() { self.file_behind(stored, &link)? } else { None };
        let file = match earlier {
            Some(earlier) => self.session.file_in_place_of(&earlier, self.request, id)?,
            None => new_file(self.request, id)?,
        };
        Ok(draft.with(&link, Field::Item(file)))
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

/// Whether a property has this value in this very language.
fn has_text(item: &Item, property: &str, code: &str, value: &Value) -> bool {
    item.props.get(&translation_key(property, code)) == Some(value)
}

fn is_in_english(field: &Field) -> bool {
    matches!(field, Field::Translation(translation) if translation.language == ENGLISH)
}
