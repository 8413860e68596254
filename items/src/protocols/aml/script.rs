//! The statements of one AML request, which run in order in one transaction.

use std::sync::Arc;

use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::commit::MeasuredAml;
use chunkvault_wire::odata::filter::Filter;
use chunkvault_wire::xml::Element;
use chunkvault_wire::{soap, weight, xml};

use super::draft::read_draft;
use super::elements::{given, given_flag, kind_of, spelt_with_spaces};
use super::method::MethodItem;
use super::query::{Query, is_reading};
use super::render::Writer;
use super::window::Totals;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Action, Applied, Draft, SEQUENCE, Scope, Session};

/// The memory of the draft that an Item becomes, and of the query that shows it.
const ITEM_BYTES: usize = 1200;
/// The memory of the field or the condition that any other element becomes.
const PROPERTY_BYTES: usize = 220;
/// The memory that each byte of a `where` or of a list may become, when its conditions or values are very short.
const BYTES_PER_PARSED_BYTE: usize = 60;
const NEXT_NUMBER: &str = "getNextSequence";

/// The statements of one request, with the charge for their memory. It has at least one.
pub struct Script {
    statements: Vec<Statement>,
    _charge: Charge,
}

/// What the SOAPAction of a request says about its Items.
#[derive(Clone, Copy)]
pub enum Call {
    /// Nothing: each Item has its own action.
    Apply,
    Promote,
    NextNumber,
}

impl Call {
    /// Gives an Item the attributes that the SOAPAction stands for.
    fn complete(self, item: &mut Element) {
        let implied: &[_] = match self {
            Self::Apply => &[],
            Self::Promote => &[("action", "promoteItem")],
            Self::NextNumber => &[("action", NEXT_NUMBER), ("type", SEQUENCE)],
        };
        for (name, value) in implied {
            item.attributes.retain(|(stated, _)| stated != name);
            item.attributes.push((name.to_string(), value.to_string()));
        }
    }
}

/// One top-level Item.
enum Statement {
    Get(Query),
    Change(Change),
    /// Takes a number from the Sequence that meets the filter.
    NextNumber(Filter),
    Method(Arc<MethodItem>),
}

/// An Item with an action that does more than read.
struct Change {
    draft: Draft,
    /// The form in which to show a changed item.
    shown: Query,
    /// False after `doGetItem="0"`.
    wants_item: bool,
}

impl Script {
    /// Reads the body of a SOAP request.
    pub fn parse(body: &[u8], call: Call, max_nesting: usize, memory: &Budget) -> Result<Self> {
        let tree_charge = memory.charge(weight::of_xml(body))?;
        let mut items = soap::into_items(xml::parse(body, max_nesting)?.root);
        for item in &mut items {
            call.complete(item);
        }
        Self::from_items(items, tree_charge, max_nesting, memory)
    }

    /// Reads a commit from the vault in this process.
    pub fn from_commit(commit: &MeasuredAml, max_nesting: usize, memory: &Budget) -> Result<Self> {
        let tree_charge = memory.charge(commit.weight_of_tree())?;
        Self::from_items(soap::into_items(commit.tree(max_nesting)?), tree_charge, max_nesting, memory)
    }

    /// Frees each Item once it is a statement, so that the request is never in memory twice.
    fn from_items(items: Vec<Element>, mut tree_charge: Charge, max_nesting: usize, memory: &Budget) -> Result<Self> {
        let mut charge = memory.empty();
        let mut statements = Vec::new();
        for item in items {
            charge.grow(weight_of_statement(&item))?;
            statements.push(Statement::read(&item, max_nesting)?);
            tree_charge.set(tree_charge.bytes().saturating_sub(weight::of_element(&item)));
        }
        if statements.is_empty() {
            return bad_request("the AML holds no Item");
        }
        if statements.len() > 1 && statements.iter().any(|statement| matches!(statement, Statement::NextNumber(_))) {
            return bad_request("getNextSequence must be the only Item of its request, since its number is the Result");
        }
        Ok(Self { statements, _charge: charge })
    }

    /// Tells whether it changes nothing.
    pub fn only_reads(&self) -> bool {
        self.statements.iter().all(|statement| matches!(statement, Statement::Get(_)))
    }

    /// Returns the method that it calls, if that is all that it does.
    pub fn only_method(&self) -> Option<Arc<MethodItem>> {
        match &self.statements[..] {
            [Statement::Method(method)] => Some(method.clone()),
            _ => None,
        }
    }

    /// Runs the statements, and returns the envelope of the reply.
    pub fn run(&self, session: &Session<'_>) -> Result<String> {
        let mut writer = Writer::new(session);
        let mut events = String::new();
        for statement in &self.statements {
            match statement {
                Statement::Get(query) => events = self.run_get(session, query, &mut writer)?,
                Statement::Change(change) => change.run(session, &mut writer)?,
                Statement::Method(method) => return Err(session.refuse_method_in_change(&method.name)),
                Statement::NextNumber(filter) => {
                    let sequence = session.only_match(SEQUENCE, filter)?;
                    return Ok(soap::result(&xml::escape(&session.next_number(sequence.seq)?)));
                }
            }
        }
        Ok(soap::result_and_message(&writer.into_text(), &events))
    }

    /// Writes the items that a query finds, and returns the events that tell their number.
    fn run_get(&self, session: &Session<'_>, query: &Query, writer: &mut Writer<'_>) -> Result<String> {
        let scope = Scope { kind: query.kind.clone(), source: None };
        let found = query.window.find(session, &scope, &query.options)?;
        let is_alone = self.statements.len() == 1;
        if let Some(totals) = found.totals.filter(|_| query.window.only_counts()) {
            writer.write_bare(&query.kind, &totals.as_attributes())?;
        } else if found.seqs.is_empty() && is_alone {
            return Err(ItemError::NotFound(format!("No items of type {} found.", spelt_with_spaces(&query.kind))));
        }
        for seq in found.seqs {
            writer.write_item(&session.load(seq)?, query, found.totals)?;
        }
        Ok(found.totals.filter(|_| is_alone).map(Totals::as_events).unwrap_or_default())
    }
}

impl Change {
    fn read(item: &Element, max_nesting: usize) -> Result<Self> {
        let draft = read_draft(item, max_nesting)?;
        let mut shown = Query::from_shape(&kind_of(item)?, &draft.shape());
        shown.read_display(item)?;
        Ok(Self { draft, shown, wants_item: given_flag(item, "doGetItem")? != Some(false) })
    }

    fn run(&self, session: &Session<'_>, writer: &mut Writer<'_>) -> Result<()> {
        let kind = &self.shown.kind;
        // Upload clients put `doGetItem="0"` on their Files, and still read the reply to their commit.
        let is_shown = self.wants_item || session.who.endorsement.is_some();
        let mut report = |applied: Applied<'_>| match applied {
            _ if !is_shown => Ok(()),
            Applied::Kept(item) if self.draft.action == Some(Action::Add) || session.readable(item.seq)?.is_some() => {
                writer.write_item(item, &self.shown, None)
            }
            // An edit may have hidden the item from the one who made it.
            Applied::Kept(item) => writer.write_bare(kind, &format!(r#" id="{}""#, item.id)),
            Applied::Deleted(id) => writer.write_bare(kind, &format!(r#" id="{}" action="delete""#, xml::escape(id))),
        };
        session.apply_to_all(kind, &self.draft, Action::Add, None, &mut report)
    }
}

impl Statement {
    fn read(item: &Element, max_nesting: usize) -> Result<Self> {
        kind_of(item)?;
        match item.attribute("action").map(str::trim) {
            None => bad_request("an Item needs an action attribute"),
            Some(action) if is_reading(action) && given(item, "repeatProp").is_some() => {
                bad_request("repeatProp belongs on a row, under Relationships")
            }
            Some(action) if is_reading(action) => Ok(Self::Get(Query::read(item, max_nesting)?)),
            Some(action) if action.eq_ignore_ascii_case(NEXT_NUMBER) => Self::read_next_number(item, max_nesting),
            Some(action) if matches!(Action::parse(action), Err(ItemError::NotImplemented(_))) => {
                Ok(Self::Method(MethodItem::read(action, item)?.into()))
            }
            Some(_) => Ok(Self::Change(Change::read(item, max_nesting)?)),
        }
    }

    fn read_next_number(item: &Element, max_nesting: usize) -> Result<Self> {
        let mut get = item.clone();
        get.attributes.retain(|(name, _)| name != "action");
        match Query::read(&get, max_nesting)?.options.filter {
            Some(filter) => Ok(Self::NextNumber(filter)),
            None => bad_request("name the Sequence, by its name or its id"),
        }
    }
}

/// Returns the bytes of memory that an element takes once it is part of a statement.
fn weight_of_statement(element: &Element) -> usize {
    let own = if element.name == "Item" { ITEM_BYTES } else { PROPERTY_BYTES };
    let text = 2 * (element.name.len() + element.text.len());
    let attributes: usize = element.attributes.iter().map(|(_, value)| weight::of_names(value)).sum();
    let children: usize = element.children.iter().map(weight_of_statement).sum();
    own + text + attributes + weight_of_conditions(element) + children
}

/// Returns the bytes of memory that an element's `where`, or its list of values, takes once it is parsed.
fn weight_of_conditions(element: &Element) -> usize {
    let where_bytes = element.attribute("where").map_or(0, str::len);
    let is_condition = element.attribute("condition").is_some();
    let listed_values = if is_condition { element.text.matches(',').count() } else { 0 };
    BYTES_PER_PARSED_BYTE * (where_bytes + 2 * listed_values)
}
