//! Items as AML.

use std::collections::HashSet;

use chunkvault_wire::xml::escape;
use serde_json::Value;

use super::elements::spelt_with_spaces;
use super::query::Query;
use super::view::View;
use super::window::Totals;
use crate::error::Result;
use crate::model::{Item, Link, Scope, Seq, Session, text_of};
use crate::protocols::selection::{Selected, Selection};

/// The text itself, and the two copies that are made on its way into an envelope.
const COPIES_OF_THE_TEXT: usize = 3;
/// What looking for one relationship's rows counts for in a reply, even if there are none.
const RELATIONSHIP_OVERHEAD_BYTES: usize = 64;
/// The namespace of a translation.
const I18N: &str = "http://www.aras.com/I18N";

/// Writes the Items of one reply, and charges the session for their text.
pub struct Writer<'a> {
    session: &'a Session<'a>,
    text: String,
}

/// A part of an Item that is still to be written. A structure can be as deep as anyone likes, so the writer works
/// through a list of these and does not recurse.
enum Piece<'q> {
    Text(String),
    Item(Seq, View<'q>, Option<Totals>),
    /// The end of an item, after which it no longer stands above what follows.
    Leave(Seq),
}

/// The pieces of one Item, in their order.
struct Outline<'a, 'q> {
    session: &'a Session<'a>,
    item: &'a Item,
    view: View<'q>,
    pieces: Vec<Piece<'q>>,
}

impl<'a> Writer<'a> {
    /// Starts with no Items.
    pub fn new(session: &'a Session<'a>) -> Self {
        Self { session, text: String::new() }
    }

    /// Returns all that has been written.
    pub fn into_text(self) -> String {
        self.text
    }

    /// Writes an item, with the properties and relationships that the query shows.
    pub fn write_item(&mut self, item: &Item, query: &Query, totals: Option<Totals>) -> Result<()> {
        let mut above = HashSet::new();
        let mut pending = self.outline(item, View::of(query), totals, &mut above)?;
        while let Some(piece) = pending.pop() {
            match piece {
                Piece::Text(text) => self.text.push_str(&text),
                Piece::Leave(seq) => _ = above.remove(&seq),
                Piece::Item(seq, view, totals) => {
                    let nested = self.session.load(seq)?;
                    pending.extend(self.outline(&nested, view, totals, &mut above)?);
                }
            }
        }
        Ok(())
    }

    /// Writes an Item that has only its type and these attributes, which must be escaped already.
    pub fn write_bare(&mut self, kind: &str, attributes: &str) -> Result<()> {
        let text = format!("<Item {}{attributes}/>", type_attribute(kind));
        self.session.reserve(COPIES_OF_THE_TEXT * text.len())?;
        self.text.push_str(&text);
        Ok(())
    }

    /// Returns the pieces of an Item, the last one first. `above` has the items that it stands inside.
    fn outline<'q>(
        &self,
        item: &Item,
        view: View<'q>,
        totals: Option<Totals>,
        above: &mut HashSet<Seq>,
    ) -> Result<Vec<Piece<'q>>> {
        self.session.count_item_in_reply(item)?;
        let closes_a_ring = !above.insert(item.seq);
        let mut outline = Outline { session: self.session, item, view, pieces: Vec::new() };

        let kind = type_attribute(&item.kind);
        let id = &item.id;
        let totals = totals.map(Totals::as_attributes).unwrap_or_default();
        let keyed_name = escape(&item.keyed_name());
        outline.append(&format!(r#"<Item {kind} id="{id}"{totals}><id keyed_name="{keyed_name}" {kind}>{id}</id>"#))?;
        outline.add_properties()?;
        outline.add_relationships(closes_a_ring)?;
        outline.append("</Item>")?;

        let mut pieces = outline.pieces;
        if !closes_a_ring {
            pieces.push(Piece::Leave(item.seq));
        }
        pieces.reverse();
        Ok(pieces)
    }
}

impl<'q> Outline<'_, 'q> {
    fn add_properties(&mut self) -> Result<()> {
        let query = self.view.query;
        let mut selection = Selection::new(self.session, self.item);
        match &query.options.select {
            Some(entries) => entries.iter().try_for_each(|entry| selection.add(entry))?,
            None => selection.add_all_present()?,
        }
        for name in query.links.iter().map(|(name, _)| name.as_str()).chain(self.view.repeated_property()) {
            selection.add(name)?;
        }

        for selected in selection.into_list().iter().filter(|selected| selected.name != "id") {
            self.add_property(selected)?;
            self.add_translations(&selected.name)?;
        }
        Ok(())
    }

    /// Returns the attributes that say more about a property than its value, each with a space in front.
    fn attributes_of(&self, selected: &Selected) -> Result<String> {
        let mut attributes = String::new();
        if let Some(language) = self.session.language_of(self.item, &selected.name)? {
            attributes += &format!(r#" xml:lang="{language}""#);
        }
        if selected.shows_guard
            && let Some(id) = self.session.guard_of(self.item, &selected.name)?
        {
            attributes += &format!(r#" permission_id="{id}""#);
        }
        if selected.shows_explicit {
            attributes += &format!(r#" explicit="{}""#, u8::from(self.session.is_explicit(self.item, &selected.name)?));
        }
        Ok(attributes)
    }

    fn add_property(&mut self, selected: &Selected) -> Result<()> {
        let name = &selected.name;
        let tag = tag_for(name);
        let attributes = self.attributes_of(selected)?;
        if !selected.shows_value {
            return self.append(&format!("<{tag}{attributes}/>"));
        }
        if let Some(text) = self.session.shown_value(self.item, name)?.and_then(plain_text) {
            return self.append(&format!("<{tag}{attributes}>{}</{tag}>", escape(&text)));
        }
        let target = match self.session.link(self.item, name)? {
            Link::To(target) => target,
            Link::Unset => return self.append(&format!(r#"<{tag}{attributes} is_null="1"/>"#)),
            // An empty property that is not null is how AML says that it is hidden.
            Link::Hidden => return self.append(&format!(r#"<{tag}{attributes} is_null="0"/>"#)),
        };

        let keyed_name = escape(&target.keyed_name());
        self.session.count_in_reply(keyed_name.len())?;
        self.append(&format!(r#"<{tag} keyed_name="{keyed_name}" {}>"#, type_attribute(&target.kind)))?;
        match self.view.behind(name, self.item.source.is_some()) {
            Some(view) => self.add_item(target.seq, view, None)?,
            None => self.append(&target.id)?,
        }
        self.append(&format!("</{tag}>"))
    }

    fn add_translations(&mut self, name: &str) -> Result<()> {
        let Some(wanted) = self.view.languages else { return Ok(()) };
        let tag = tag_for(name);
        for (language, text) in self.session.translations(self.item, name, wanted)? {
            let text = escape(&plain_text(text.clone()).unwrap_or_default());
            self.append(&format!(r#"<i18n:{tag} xml:lang="{language}" xmlns:i18n="{I18N}">{text}</i18n:{tag}>"#))?;
        }
        Ok(())
    }

    fn add_relationships(&mut self, closes_a_ring: bool) -> Result<()> {
        let named = self.view.named_rows(closes_a_ring);
        let mut wanted: Vec<_> = named.iter().map(|rows| (rows.query.kind.clone(), *rows)).collect();
        if self.view.levels > 0 && !closes_a_ring {
            for kind in self.session.relationship_names(self.item)? {
                if !named.iter().any(|rows| rows.query.kind.eq_ignore_ascii_case(&kind)) {
                    wanted.push((kind, self.view.other_rows()));
                }
            }
        }

        let mut has_rows = false;
        for (kind, rows) in wanted {
            self.session.count_in_reply(RELATIONSHIP_OVERHEAD_BYTES)?;
            let scope = Scope { kind, source: Some(self.item.seq) };
            let found = rows.query.window.find(self.session, &scope, &rows.query.options)?;
            let bare_count = found.totals.filter(|_| rows.query.window.only_counts());
            if !has_rows && (bare_count.is_some() || !found.seqs.is_empty()) {
                self.append("<Relationships>")?;
                has_rows = true;
            }
            if let Some(totals) = bare_count {
                self.append(&format!("<Item {}{}/>", type_attribute(&scope.kind), totals.as_attributes()))?;
            }
            for seq in found.seqs {
                self.add_item(seq, rows, found.totals)?;
            }
        }
        if has_rows {
            self.append("</Relationships>")?;
        }
        Ok(())
    }

    fn add_item(&mut self, seq: Seq, view: View<'q>, totals: Option<Totals>) -> Result<()> {
        // A list may have twice the room that it needs.
        self.session.reserve(2 * size_of::<Piece<'_>>())?;
        self.pieces.push(Piece::Item(seq, view, totals));
        Ok(())
    }

    fn append(&mut self, text: &str) -> Result<()> {
        self.session.reserve(COPIES_OF_THE_TEXT * text.len())?;
        match self.pieces.last_mut() {
            Some(Piece::Text(earlier)) => earlier.push_str(text),
            _ => self.pieces.push(Piece::Text(text.into())),
        }
        Ok(())
    }
}

fn type_attribute(kind: &str) -> String {
    format!(r#"type="{}""#, escape(&spelt_with_spaces(kind)))
}

/// Returns the tag for a property. A JSON name may hold characters that an XML name cannot.
fn tag_for(name: &str) -> String {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || c == '-' || c.is_alphabetic() && c >= '\u{c0}';
    name.chars().map(|c| if is_allowed(c) { c } else { '_' }).collect()
}

/// Returns a value as AML writes it, in which a truth value is 1 or 0. It gives none for null.
fn plain_text(value: Value) -> Option<String> {
    match value {
        Value::Bool(flag) => Some(u8::from(flag).to_string()),
        other => text_of(&other),
    }
}
