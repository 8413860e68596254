//! Items as OData JSON.

use std::collections::HashSet;

use chunkvault_base::extension::{DORMANT, ORIGIN};
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::weight;
use serde_json::{Value, json};

use super::entity::{Entity, List};
use super::resource::{Way, scope};
use crate::error::Result;
use crate::model::{
    CONFIG_ID, FILE, Item, Link, STATE, Session, Start, TYPE_ID, check_name, is_extended, is_relationship, media_type,
    type_name,
};
use crate::protocols::selection::{Selected, Selection};

/// More rows than a reply has room for, so the reply's own limit is what refuses.
const MAX_EXPANDED_ROWS: u64 = 100_000;
/// The memory of an entity with its id and its own annotations.
const ENTITY_BYTES: usize = 1000;
/// What an expanded relationship adds to a reply besides its name and its rows.
const RELATIONSHIP_OVERHEAD_BYTES: usize = 64;

impl Session<'_> {
    /// Starts an object with its `@odata.context`, which names the type, what is selected of it, and then `tail`.
    pub(super) fn with_context(&self, kind: &str, options: &Options, tail: &str) -> Entity {
        let mut entity = Entity::default();
        entity.set("@odata.context", format!("{}$metadata#{kind}{}{tail}", self.service_root(), selection_of(options)));
        entity
    }

    /// Returns the JSON of an item that is a whole reply.
    pub(super) fn render_alone(&self, item: &Item, options: &Options, way: &Way) -> Result<String> {
        let start = match way {
            Way::Plain => self.with_context(&item.kind, options, "/$entity"),
            Way::PolySet(kind) => self.with_context(kind, options, "/$entity"),
            Way::PolyProperty { owner, name } => {
                self.with_context(owner, &Options::default(), &format!("/$entity/{name}"))
            }
        };
        self.render(item, options, start.typed_if(!matches!(way, Way::Plain), &item.kind))
    }

    /// Returns the item's JSON, whose first members are those of `start`. The session stays charged for that text and
    /// for its copy in whatever holds it, but not for the tree that it was written from.
    pub(super) fn render(&self, item: &Item, options: &Options, start: Entity) -> Result<String> {
        let reserved_before = self.reserved_bytes();
        let json = self.fill(item, options, start)?.into_json();
        self.release_down_to(reserved_before);
        self.reserve(2 * json.len())?;
        Ok(json)
    }

    fn fill(&self, item: &Item, options: &Options, mut entity: Entity) -> Result<Entity> {
        self.count_item_in_reply(item)?;
        self.reserve(ENTITY_BYTES)?;
        if options.select.is_some() {
            entity.set("@odata.id", item.url());
        }
        if item.is(FILE) {
            self.annotate_file(item, &mut entity)?;
        }
        if self.is_dormant(item)? {
            entity.set(DORMANT, true);
        }
        entity.set("id", item.id.as_str());

        match &options.select {
            None => self.render_plain_properties(item, options, &mut entity)?,
            Some(selection) => self.render_selected(item, selection, options, &mut entity)?,
        }
        for (name, nested) in &options.expand {
            self.expand(item, name, nested, &mut entity)?;
        }
        Ok(entity)
    }

    fn annotate_file(&self, file: &Item, entity: &mut Entity) -> Result<()> {
        entity.set("@odata.mediaContentType", media_type(&file.text("filename").unwrap_or_default()));
        entity.set("@odata.mediaReadLink", format!("{}/$value", file.url()));
        if self.who.actor.is_vault() {
            entity.set(ORIGIN, json!(self.origin(file)?));
        }
        Ok(())
    }

    fn render_plain_properties(&self, item: &Item, options: &Options, entity: &mut Entity) -> Result<()> {
        for name in self.shown_names(item) {
            match self.shown_value(item, name)? {
                Some(Value::Null) => {}
                Some(value) => self.put(entity, name.into(), value)?,
                None if self.is_restricted(item, name)? => self.render_property(item, name, entity)?,
                None => {}
            }
            self.render_languages(item, name, options, entity)?;
        }
        // In Aras a state is an item of its own, and clients read its name from this annotation.
        if let Some(state) = item.text(STATE)
            && self.is_declared(item)?
        {
            self.put(entity, "current_state@aras.name".into(), state.into())?;
        }
        Ok(())
    }

    fn render_selected(&self, item: &Item, selection: &[String], options: &Options, entity: &mut Entity) -> Result<()> {
        let expanded: HashSet<_> = options.expand.iter().map(|(name, _)| name).collect();
        let mut chosen = Selection::new(self, item);
        for entry in selection {
            chosen.add(entry)?;
        }
        for Selected { name, shows_value, shows_guard, shows_explicit } in chosen.into_list() {
            if shows_value && !expanded.contains(&name) {
                self.render_property(item, &name, entity)?;
                self.render_languages(item, &name, options, entity)?;
            }
            if shows_guard {
                self.put(entity, format!("{name}@aras.permission_id"), self.guard_of(item, &name)?.into())?;
            }
            if shows_explicit {
                let flag = if self.is_explicit(item, &name)? { "1" } else { "0" };
                self.put(entity, format!("{name}@aras.explicit"), flag.into())?;
            }
        }
        // Aras adds the type's id to a reply that shows xProperties.
        if selection.iter().any(|entry| is_extended(entry)) {
            self.render_property(item, TYPE_ID, entity)?;
        }
        Ok(())
    }

    /// Shows a plain property as its value, and any other as annotations that say where it leads.
    fn render_property(&self, item: &Item, name: &str, entity: &mut Entity) -> Result<()> {
        let mut annotate = |annotation: &str, value: Value| self.put(entity, format!("{name}{annotation}"), value);
        if let Some(value) = self.shown_value(item, name)? {
            // In Aras it is an item property, and clients look for its id as they do for any other.
            if name == CONFIG_ID && !item.props.contains_key(name) {
                annotate("@aras.id", value.clone())?;
            }
            return annotate("", value);
        }
        let address = format!("{}/{name}", item.url());
        match self.link(item, name)? {
            _ if is_relationship(name) => annotate("@odata.navigationLink", address.into()),
            Link::Unset => annotate("", Value::Null),
            Link::Hidden => annotate("@aras.restricted", true.into()),
            Link::To(target) => {
                let keyed_name = target.keyed_name();
                // Each of the other three annotations is about as long as the address.
                self.count_in_reply(keyed_name.len() + 3 * address.len())?;
                annotate("@odata.associationLink", format!("{address}/$ref").into())?;
                annotate("@odata.navigationLink", target.url().into())?;
                annotate("@aras.keyed_name", keyed_name.into())?;
                annotate("@aras.id", target.id.into())
            }
        }
    }

    /// Says in which language a multilingual property is shown, and adds the translations that `lang` asks for.
    fn render_languages(&self, item: &Item, name: &str, options: &Options, entity: &mut Entity) -> Result<()> {
        if let Some(language) = self.language_of(item, name)? {
            self.put(entity, format!("{name}@aras.lang"), language.into())?;
        }
        let Some(wanted) = &options.languages else { return Ok(()) };
        for (language, text) in self.translations(item, name, wanted)? {
            self.put(entity, format!("{name}#@aras.lang.{language}"), text.clone())?;
        }
        Ok(())
    }

    /// Sets a member, and charges for it unless it replaces one.
    fn put(&self, entity: &mut Entity, name: String, value: Value) -> Result<()> {
        self.check_time()?;
        if !entity.plain.contains_key(&name) {
            self.reserve(weight::of_property(&name, &value))?;
        }
        entity.plain.insert(name, value);
        Ok(())
    }

    fn expand(&self, item: &Item, name: &str, nested: &Options, entity: &mut Entity) -> Result<()> {
        if name == "*" {
            for link in self.link_names(item)? {
                self.expand_link(item, &link, nested, entity)?;
            }
            Ok(())
        } else if is_relationship(name) {
            self.expand_rows(item, &type_name(name)?, nested, entity)
        } else {
            self.expand_link(item, name, nested, entity)
        }
    }

    fn expand_link(&self, item: &Item, name: &str, nested: &Options, entity: &mut Entity) -> Result<()> {
        check_name(name)?;
        let Link::To(target) = self.link(item, name)? else { return self.render_property(item, name, entity) };
        let is_shown = match &nested.filter {
            Some(filter) => self.matches(&target, filter)?,
            None => true,
        };
        self.reserve(weight::of_property(name, &Value::Null))?;
        let start = Entity::default().typed_if(self.leads_to_poly(item, name)?, &target.kind);
        let json = if is_shown { self.render(&target, nested, start)? } else { "null".into() };
        entity.nest(name, json);
        Ok(())
    }

    fn expand_rows(&self, item: &Item, kind: &str, nested: &Options, entity: &mut Entity) -> Result<()> {
        let scope = scope(kind, Some(item));
        self.count_in_reply(kind.len() + RELATIONSHIP_OVERHEAD_BYTES)?;
        // One member for the rows, and one for their count.
        self.reserve(2 * weight::of_property(kind, &Value::Null))?;
        if nested.count {
            entity.set(&format!("{kind}@odata.count"), self.count(&scope, nested.filter.as_ref())?);
        }

        let limit = nested.top.unwrap_or(u64::MAX).min(MAX_EXPANDED_ROWS);
        let mut rows = List::default();
        for seq in self.select(&scope, nested, Start::Offset(nested.skip), limit)? {
            rows.push(&self.render(&self.load(seq)?, nested, Entity::default())?);
        }
        entity.nest(kind, rows.into_json());
        Ok(())
    }
}

/// Returns the part of an `@odata.context` that lists what is shown, such as `(name,owner)`. Without `$select` it is empty.
fn selection_of(options: &Options) -> String {
    let Some(selected) = &options.select else { return String::new() };
    let mut names: Vec<_> = selected.iter().map(String::as_str).collect();
    for (expanded, _) in &options.expand {
        if !selected.contains(expanded) {
            names.push(expanded);
        }
    }
    format!("({})", names.join(","))
}
