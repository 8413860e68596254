//! The graph query. Objects and models are its nodes, and connections, assignments and occurrences are its edges.
//!
//! A step that names a kind of edge finds those of a node. One that names a kind of node finds the far end of an edge, or
//! the far ends of all edges of a node.

use std::collections::HashSet;
use std::rc::Rc;

use chunkvault_wire::aris::{Direction, Kind, Step, StepKind, Walk};
use serde_json::Value;

use super::assignments::ASSIGNMENT;
use super::content::{Content, OCCURRENCE};
use super::objects_and_models::{guid_of, stored_type};
use super::{Aris, Found};
use crate::error::Result;
use crate::model::{ARIS_MODEL, ARIS_OBJECT, Item};
use crate::protocols::adapters::Object;

/// An edge, as seen from one of its ends.
struct Edge {
    shown: Object,
    far_end: Item,
}

impl Aris<'_> {
    pub(super) fn walk(&self, kind: Kind, walk: &Walk) -> Result<Found> {
        let mut found = Found::default();
        for guid in &walk.starts {
            found.items.push(self.visit_node(&self.item(kind, *guid)?, &walk.steps)?);
        }
        Ok(found)
    }

    /// Returns a node, with what the steps find from it in its `items`.
    fn visit_node(&self, node: &Item, steps: &[Step]) -> Result<Value> {
        let mut reached = Vec::new();
        for step in steps {
            match step.kind {
                StepKind::Object | StepKind::Model => reached.extend(self.visit_neighbours(node, step)?),
                _ => {
                    for edge in self.edges(node, step.kind, step.direction)? {
                        if step.types.has(edge.shown.get("type").unwrap_or(&Value::Null)) {
                            reached.push(self.visit_edge(edge, &step.steps)?);
                        }
                    }
                }
            }
        }
        self.with_items(self.render_item(node)?, reached)
    }

    fn visit_neighbours(&self, node: &Item, step: &Step) -> Result<Vec<Value>> {
        let kinds: &[StepKind] = match (node.is(ARIS_OBJECT), step.kind) {
            (true, StepKind::Object) => &[StepKind::Connection],
            (true, _) => &[StepKind::Occurrence, StepKind::Assignment],
            (false, _) => &[StepKind::Occurrence],
        };
        let mut seen = HashSet::new();
        let mut reached = Vec::new();
        for kind in kinds {
            for Edge { far_end, .. } in self.edges(node, *kind, step.direction)? {
                if is_wanted(&far_end, step) && seen.insert(far_end.seq) {
                    reached.push(self.visit_node(&far_end, &step.steps)?);
                }
            }
        }
        Ok(reached)
    }

    fn visit_edge(&self, edge: Edge, steps: &[Step]) -> Result<Value> {
        let mut reached = Vec::new();
        for step in steps.iter().filter(|step| is_wanted(&edge.far_end, step)) {
            reached.push(self.visit_node(&edge.far_end, &step.steps)?);
        }
        self.with_items(edge.shown, reached)
    }

    fn with_items(&self, mut shown: Object, reached: Vec<Value>) -> Result<Value> {
        self.session.set_member(&mut shown, "items", reached)?;
        Ok(shown.into())
    }

    fn edges(&self, node: &Item, kind: StepKind, direction: Direction) -> Result<Vec<Edge>> {
        let is_object = node.is(ARIS_OBJECT);
        let mut edges = Vec::new();
        match kind {
            StepKind::Assignment if is_object => {
                for (row, model) in self.rows_with_targets(node, ASSIGNMENT, ARIS_MODEL)? {
                    edges.push(Edge { shown: self.render_assignment(&row, node, &model)?, far_end: model });
                }
            }
            StepKind::Assignment => {
                for (row, object) in self.rows_leading_to(node, ASSIGNMENT, ARIS_OBJECT)? {
                    edges.push(Edge { shown: self.render_assignment(&row, &object, node)?, far_end: object });
                }
            }
            StepKind::Occurrence if is_object => {
                for (row, model) in self.rows_leading_to(node, OCCURRENCE, ARIS_MODEL)? {
                    edges.push(Edge { shown: self.render_occurrence(&row, node, &model)?, far_end: model });
                }
            }
            StepKind::Occurrence => {
                for (row, object) in self.rows_with_targets(node, OCCURRENCE, ARIS_OBJECT)? {
                    edges.push(Edge { shown: self.render_occurrence(&row, &object, node)?, far_end: object });
                }
            }
            _ if is_object => {
                let mut seen = HashSet::new();
                for (_, model) in self.rows_leading_to(node, OCCURRENCE, ARIS_MODEL)? {
                    if seen.insert(model.seq) {
                        edges.extend(self.connections_in(&model, Some(node), direction)?);
                    }
                }
            }
            _ => edges = self.connections_in(node, None, direction)?,
        }
        Ok(edges)
    }

    /// A query comes back to a model for each of its objects, and changes nothing. So it reads each model once.
    fn kept_content_of(&self, model: &Item) -> Result<Rc<Content>> {
        if let Some(kept) = self.read_models.borrow().get(&model.seq) {
            return Ok(kept.clone());
        }
        let content = Rc::new(self.content_of(model)?);
        self.read_models.borrow_mut().insert(model.seq, content.clone());
        Ok(content)
    }

    /// Returns the connections of a model, or only those of one object in it.
    fn connections_in(&self, model: &Item, object: Option<&Item>, direction: Direction) -> Result<Vec<Edge>> {
        let content = self.kept_content_of(model)?;
        let Content { occurrences, connections, by_object } = &*content;
        let is_here = |end: &Item| object.is_none_or(|object| guid_of(object) == guid_of(end));
        let touching: Vec<_> = match object {
            Some(object) => {
                by_object.get(&guid_of(object)).into_iter().flatten().map(|index| &connections[*index]).collect()
            }
            None => connections.iter().collect(),
        };
        let mut edges = Vec::new();
        for connection in touching {
            let (_, source) = &occurrences[connection.source];
            let (_, target) = &occurrences[connection.target];
            let far_end = match direction {
                Direction::Out | Direction::Both if is_here(source) => target,
                Direction::In | Direction::Both if is_here(target) => source,
                _ => continue,
            };
            self.session.reserve_for_item(far_end)?;
            edges.push(Edge { shown: self.render_connection(connection, &content, model)?, far_end: far_end.clone() });
        }
        Ok(edges)
    }
}

/// Whether a step asks for this node.
fn is_wanted(node: &Item, step: &Step) -> bool {
    let kind = if node.is(ARIS_OBJECT) { StepKind::Object } else { StepKind::Model };
    kind == step.kind && step.types.has(&stored_type(node))
}
