//! Items as OData JSON.

use std::collections::HashSet;

use chunkvault_base::extension::ORIGIN;
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::weight;
use serde_json::{Value, json};

use super::entity::{Entity, List};
use super::resource::scope;
use crate::error::Result;
use crate::model;
use crate::model::{FILE, Item, Link, Session, Start};

/// More rows than a reply has room for, so the reply's own limit is what refuses.
const MAX_EXPANDED_ROWS: u64 = 100_000;

/// The memory of an entity with its id and its own annotations.
const ENTITY_BYTES: usize = 1000;

impl Session<'_> {
    /// An object that starts with its `@odata.context`.
    pub fn with_context(&self, kind: &str, options: &Options, tail: &str) -> Entity {
        let listed = options.select.as_ref().map(|selected| {
            let expanded = options.expand.iter().map(|(name, _)| name).filter(|name| !selected.contains(name));
            format!("({})", selected.iter().chain(expanded).map(String::as_str).collect::<Vec<_>>().join(","))
        });
        let context = format!("{}$metadata#{kind}{}{tail}", self.service_root(), listed.unwrap_or_default());
        let mut entity = Entity::default();
        entity.plain.insert("@odata.context".into(), context.into());
        entity
    }

    pub fn render_alone(&self, item: &Item, options: &Options) -> Result<String> {
        self.render(item, options, self.with_context(&item.kind, options, "/$entity"))
    }

    /// Returns the item's JSON. It stays charged for that text, and for its copy in whatever holds it.
    pub fn render(&self, item: &Item, options: &Options, start: Entity) -> Result<String> {
        let charged_before = self.scratch.borrow().bytes();
        let json = self.fill(item, options, start)?.into_json();
        self.scratch.borrow_mut().set(charged_before);
        self.reserve(2 * json.len())?;
        Ok(json)
    }

    fn fill(&self, item: &Item, options: &Options, mut entity: Entity) -> Result<Entity> {
        self.count_item_in_reply(item)?;
        self.reserve(ENTITY_BYTES)?;
        if options.select.is_some() {
            entity.plain.insert("@odata.id".into(), item.url().into());
        }
        if item.is(FILE) {
            let kind = mime_guess::from_path(item.text("filename").unwrap_or_default()).first_or_octet_stream();
            entity.plain.insert("@odata.mediaContentType".into(), kind.essence_str().into());
            entity.plain.insert("@odata.mediaReadLink".into(), format!("{}/$value", item.url()).into());
            if !self.who.actor.vaults.is_empty() {
                entity.plain.insert(ORIGIN.into(), json!(self.origin(item)?));
            }
        }
        entity.plain.insert("id".into(), item.id.clone().into());
        match &options.select {
            None => {
                let values =
                    item.value_names().filter_map(|name| Some((name.to_string(), self.shown_value(item, name)?)));
                for (name, value) in values.filter(|(_, value)| !value.is_null()) {
                    self.put(&mut entity, name, value)?;
                }
            }
            Some(selected) => {
                let expanded: HashSet<_> = options.expand.iter().map(|(name, _)| name).collect();
                for name in self.selected_names(item, selected)? {
                    if !expanded.contains(&name) {
                        self.render_property(item, &name, &mut entity)?;
                    }
                }
            }
        }
        for (name, nested) in &options.expand {
            match name.as_str() {
                "*" => self
                    .link_names(item)?
                    .iter()
                    .try_for_each(|name| self.expand_link(item, name, nested, &mut entity))?,
                _ if model::is_relationship(name) => {
                    self.expand_rows(item, &model::type_name(name)?, nested, &mut entity)?
                }
                _ => self.expand_link(item, name, nested, &mut entity)?,
            }
        }
        Ok(entity)
    }

    /// A last `*` stands for every property that starts with what comes before it.
    pub fn selected_names(&self, item: &Item, selected: &[String]) -> Result<Vec<String>> {
        let mut names = Vec::new();
        let mut add = |name: String| {
            self.count_in_reply(name.len() + 32)?;
            names.push(name);
            Result::<()>::Ok(())
        };
        for name in selected {
            self.db.check()?;
            match name.strip_suffix('*') {
                Some(prefix) => {
                    let all = item.value_names().map(str::to_string).chain(self.link_names(item)?);
                    all.filter(|name| name.starts_with(prefix)).try_for_each(&mut add)?;
                }
                None => add(model::check_name(name).map(|()| name.clone())?)?,
            }
        }
        Ok(names)
    }

    fn put(&self, entity: &mut Entity, name: String, value: Value) -> Result<()> {
        self.db.check()?;
        if !entity.plain.contains_key(&name) {
            self.reserve(weight::of_property(&name, &value))?;
        }
        entity.plain.insert(name, value);
        Ok(())
    }

    fn render_property(&self, item: &Item, name: &str, entity: &mut Entity) -> Result<()> {
        let address = format!("{}/{name}", item.url());
        let mut annotate = |annotation: &str, value: Value| self.put(entity, format!("{name}{annotation}"), value);
        if let Some(value) = self.shown_value(item, name) {
            return annotate("", value);
        }
        match self.link(item, name)? {
            _ if model::is_relationship(name) => annotate("@odata.navigationLink", address.into()),
            Link::Unset => annotate("", Value::Null),
            Link::Hidden => annotate("@aras.restricted", true.into()),
            Link::To(target) => {
                let keyed_name = target.keyed_name();
                self.count_in_reply(keyed_name.len() + 3 * address.len())?;
                annotate("@odata.associationLink", format!("{address}/$ref").into())?;
                annotate("@odata.navigationLink", target.url().into())?;
                annotate("@aras.keyed_name", keyed_name.into())?;
                annotate("@aras.id", target.id.into())
            }
        }
    }

    fn expand_link(&self, item: &Item, name: &str, nested: &Options, entity: &mut Entity) -> Result<()> {
        model::check_name(name)?;
        let Link::To(target) = self.link(item, name)? else { return self.render_property(item, name, entity) };
        let shown = nested.filter.as_ref().map_or(Ok(true), |filter| self.matches(&target, filter))?;
        self.reserve(weight::of_property(name, &Value::Null))?;
        entity.nest(name, if shown { self.render(&target, nested, Entity::default())? } else { "null".into() });
        Ok(())
    }

    fn expand_rows(&self, item: &Item, kind: &str, nested: &Options, entity: &mut Entity) -> Result<()> {
        let scope = scope(kind, Some(item));
        self.count_in_reply(kind.len() + 64)?;
        self.reserve(2 * weight::of_property(kind, &Value::Null))?;
        if nested.count {
            entity.plain.insert(format!("{kind}@odata.count"), self.count(&scope, nested.filter.as_ref())?.into());
        }
        let seqs = self.select(
            &scope,
            nested,
            Start::Offset(nested.skip),
            nested.top.unwrap_or(u64::MAX).min(MAX_EXPANDED_ROWS),
        )?;
        let mut rows = List::default();
        for seq in seqs {
            rows.push(&self.render(&self.load(seq)?, nested, Entity::default())?);
        }
        entity.nest(kind, rows.into_json());
        Ok(())
    }
}
