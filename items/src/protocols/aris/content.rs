//! What a model holds: the occurrences of objects, and the connections between those.
//!
//! A connection is a row of the occurrence that it leaves, and leads to the one that it reaches. So it goes with either.

use std::collections::{BTreeSet, HashMap};

use chunkvault_wire::aris::{Connection, Guid, ItemBody, Kind, Occurrence};
use chunkvault_wire::text::excerpt;
use serde_json::Value;

use super::Aris;
use super::objects_and_models::{absent, guid_of, has_type, link_to};
use crate::error::{Result, bad_request, forbidden};
use crate::model::{ARIS_OBJECT, Action, Draft, Field, Item, Parent, RELATED};
use crate::protocols::adapters::{Object, draft_for};

/// The type of a model's row that leads to an object.
pub const OCCURRENCE: &str = "ARIS_Occurrence";
/// The type of an occurrence's row that leads to another occurrence.
pub const CONNECTION: &str = "ARIS_Connection";

/// What the caller may see of one model.
pub struct Content {
    /// Each occurrence with its object.
    pub occurrences: Vec<(Item, Item)>,
    pub connections: Vec<StoredConnection>,
    /// The places in that list of the connections which leave or reach each object.
    pub by_object: HashMap<Guid, Vec<usize>>,
}

/// A connection, with the places of its ends in [`Content::occurrences`].
pub struct StoredConnection {
    pub row: Item,
    pub source: usize,
    pub target: usize,
}

/// Reading.
impl Aris<'_> {
    pub(super) fn content_of(&self, model: &Item) -> Result<Content> {
        let occurrences = self.rows_with_targets(model, OCCURRENCE, ARIS_OBJECT)?;
        let places: HashMap<_, _> =
            occurrences.iter().enumerate().map(|(place, (row, _))| (guid_of(row), place)).collect();
        let mut connections = Vec::new();
        let mut by_object: HashMap<_, Vec<_>> = HashMap::new();
        for (source, (occurrence, _)) in occurrences.iter().enumerate() {
            for (row, reached) in self.rows_with_targets(occurrence, CONNECTION, OCCURRENCE)? {
                if let Some(&target) = places.get(&guid_of(&reached)) {
                    for object in BTreeSet::from([source, target].map(|end| guid_of(&occurrences[end].1))) {
                        by_object.entry(object).or_default().push(connections.len());
                    }
                    connections.push(StoredConnection { row, source, target });
                }
            }
        }
        Ok(Content { occurrences, connections, by_object })
    }

    pub(super) fn render_content(&self, model: &Item, object: &mut Object) -> Result<()> {
        let content = self.content_of(model)?;
        let mut occurrences = Vec::new();
        for (row, occurring) in &content.occurrences {
            occurrences.push(Value::from(self.render_occurrence(row, occurring, model)?));
        }
        let mut connections = Vec::new();
        for connection in &content.connections {
            connections.push(Value::from(self.render_connection(connection, &content, model)?));
        }
        self.session.set_member(object, "modelobjects", occurrences)?;
        self.session.set_member(object, "modelconnections", connections)
    }

    pub(super) fn render_occurrence(&self, row: &Item, object: &Item, model: &Item) -> Result<Object> {
        let mut occurrence = self.render_item(object)?;
        self.session.set_member(&mut occurrence, "kind", "MODELOBJECT")?;
        self.session.set_member(&mut occurrence, "occid", guid_of(row).to_string())?;
        self.session.set_member(&mut occurrence, "symbol", row.props.get("symbol").cloned())?;
        self.session.set_member(&mut occurrence, "model_guid", guid_of(model).to_string())?;
        Ok(occurrence)
    }

    pub(super) fn render_connection(
        &self,
        stored: &StoredConnection,
        content: &Content,
        model: &Item,
    ) -> Result<Object> {
        let mut connection = self.render_head("MODELCONNECTION", guid_of(&stored.row), &stored.row)?;
        let (source, source_object) = &content.occurrences[stored.source];
        let (target, target_object) = &content.occurrences[stored.target];
        for (name, item) in [
            ("occid", &stored.row),
            ("source_occid", source),
            ("target_occid", target),
            ("source_guid", source_object),
            ("target_guid", target_object),
            ("model_guid", model),
        ] {
            self.session.set_member(&mut connection, name, guid_of(item).to_string())?;
        }
        Ok(connection)
    }
}

/// Changing.
impl Aris<'_> {
    /// Adds to a model that has just been edited. Returns the GUID of each new occurrence, by the request's name for it.
    pub(super) fn add_content(&self, model: &Item, given: &ItemBody) -> Result<Object> {
        let mut new_occids = Object::new();
        for occurrence in &given.occurrences {
            match &occurrence.occid {
                Some(occid) if !occid.starts_with('#') => self.change_occurrence(model, occid, occurrence)?,
                Some(occid) if new_occids.contains_key(occid) => {
                    return bad_request(format!("the occid {} is given twice", excerpt(occid)));
                }
                occid => {
                    let guid = guid_of(&self.add_occurrence(model, occurrence)?);
                    new_occids.extend(occid.clone().map(|occid| (occid, guid.to_string().into())));
                }
            }
        }
        for connection in &given.connections {
            self.add_connection(model, connection, &new_occids)?;
        }
        Ok(new_occids)
    }

    fn add_occurrence(&self, model: &Item, given: &Occurrence) -> Result<Item> {
        let object = match given.guid {
            Some(guid) => self.with_given_attributes(self.item(Kind::Object, guid)?, given)?,
            None => match self.session.folder_holding(model)? {
                Some(group) => self.add_object(&group, &given.object)?,
                None => return forbidden("you may not add an object to the model's group; give the guid of one"),
            },
        };
        let draft = Draft::default()
            .with(RELATED, link_to(&object.id))
            .with("symbol", Field::Value(given.symbol.clone().into()));
        self.apply_row(model, OCCURRENCE, &draft)
    }

    fn change_occurrence(&self, model: &Item, occid: &str, given: &Occurrence) -> Result<()> {
        let row = self.occurrence(model, occid)?;
        let object = self.linked(&row, RELATED, ARIS_OBJECT)?.ok_or_else(|| absent("occurrence", excerpt(occid)))?;
        if given.guid.is_some_and(|guid| guid != guid_of(&object)) {
            return bad_request("an occurrence stays with its object; add another for this guid");
        }
        self.with_given_attributes(object, given)?;
        if let Some(symbol) = &given.symbol {
            self.apply_row(
                model,
                OCCURRENCE,
                &draft_for(&row, Action::Edit).with("symbol", Field::Value(symbol.clone())),
            )?;
        }
        Ok(())
    }

    /// Clients send back the names that they have read, which needs no right to the object.
    fn with_given_attributes(&self, object: Item, given: &Occurrence) -> Result<Item> {
        self.require_same_type_and_group(&object, &given.object)?;
        if self.has_attributes(&object, &given.object.attributes) {
            return Ok(object);
        }
        self.set_attributes(&object, &given.object)
    }

    fn add_connection(&self, model: &Item, given: &Connection, new_occids: &Object) -> Result<()> {
        let end =
            |occid: &String| self.occurrence(model, new_occids.get(occid).and_then(Value::as_str).unwrap_or(occid));
        let (source, target) = (end(&given.source_occid)?, end(&given.target_occid)?);
        if let Some(occid) = given.occid {
            return self.require_connection(occid, given, &source, &target);
        }
        let draft = Draft::default().with("type", Field::Value(given.kind.clone())).with(RELATED, link_to(&target.id));
        self.apply_row(&source, CONNECTION, &draft).map(drop)
    }

    /// A connection with an `occid` is one that a client has read and sent back.
    fn require_connection(&self, occid: Guid, given: &Connection, source: &Item, target: &Item) -> Result<()> {
        if let Some(row) = self.row_of(source, CONNECTION, occid)?
            && has_type(&row, &given.kind)
            && self.linked(&row, RELATED, OCCURRENCE)?.is_some_and(|reached| guid_of(&reached) == guid_of(target))
        {
            return Ok(());
        }
        bad_request(format!("the connection {occid} cannot change; delete it, and add one without an occid"))
    }

    pub(super) fn delete_occurrences(&self, guid: Guid) -> Result<()> {
        let model = self.model_to_change(guid)?;
        for occid in self.listed_occids()? {
            let row = self.row_of(&model, OCCURRENCE, occid)?.ok_or_else(|| absent("occurrence", occid))?;
            self.session.delete(&row)?;
        }
        Ok(())
    }

    pub(super) fn delete_connections(&self, guid: Guid) -> Result<()> {
        let content = self.content_of(&self.model_to_change(guid)?)?;
        let rows: HashMap<_, _> =
            content.connections.iter().map(|stored| (guid_of(&stored.row), &stored.row)).collect();
        for occid in self.listed_occids()? {
            self.session.delete(rows.get(&occid).ok_or_else(|| absent("connection", occid))?)?;
        }
        Ok(())
    }

    /// A change to its content is an edit of a model.
    fn model_to_change(&self, guid: Guid) -> Result<Item> {
        self.set_attributes(&self.item(Kind::Model, guid)?, &ItemBody::default())
    }

    fn listed_occids(&self) -> Result<Vec<Guid>> {
        let list = self.request.all_values("occid").collect::<Vec<_>>().join(",");
        let mut occids: Vec<Guid> = list.split_terminator(',').map(str::parse).collect::<Result<_, _>>()?;
        occids.sort_unstable();
        occids.dedup();
        if occids.is_empty() {
            return bad_request("occid must say what to remove");
        }
        Ok(occids)
    }

    fn occurrence(&self, model: &Item, occid: &str) -> Result<Item> {
        match occid.parse().ok().map(|guid| self.row_of(model, OCCURRENCE, guid)).transpose()?.flatten() {
            Some(row) => Ok(row),
            None => bad_request(format!(
                "the model has no occurrence {}; a new one is named #1, #2 and so on",
                excerpt(occid)
            )),
        }
    }

    fn row_of(&self, source: &Item, kind: &str, guid: Guid) -> Result<Option<Item>> {
        self.session.find_row(source, kind, &guid.id())
    }

    fn apply_row(&self, source: &Item, kind: &str, draft: &Draft) -> Result<Item> {
        self.session.save(kind, draft, Some(Parent::existing(source)))
    }
}
