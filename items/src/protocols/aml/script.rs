//! The statements of one AML request, which run in order in one transaction.

use chunkvault_base::memory::{Budget, Charge};
use chunkvault_wire::commit::MeasuredAml;
use chunkvault_wire::xml::Element;
use chunkvault_wire::{soap, weight, xml};

use super::draft::read_draft;
use super::elements::{action_of, kind_of, spelt_with_spaces};
use super::query::Query;
use super::render::Writer;
use crate::error::{ItemError, Result, bad_request};
use crate::model::{Action, Draft, Scope, Session, Start};

/// The memory of the draft that an Item becomes, and of the query that shows it.
const ITEM_BYTES: usize = 1100;
/// The memory of the field or the condition that any other element becomes.
const PROPERTY_BYTES: usize = 220;

/// The statements of one request, with the charge for their memory. It has at least one.
pub struct Script {
    statements: Vec<Statement>,
    _charge: Charge,
}

/// One top-level Item.
enum Statement {
    Get(Query),
    /// Any other action, with the form in which to show the changed item.
    Change(Draft, Query),
}

impl Script {
    /// Reads the body of a SOAP request.
    pub fn parse(body: &[u8], max_nesting: usize, memory: &Budget) -> Result<Self> {
        let tree_charge = memory.charge(weight::of_xml(body))?;
        let root = xml::parse(body, max_nesting)?.root;
        Self::from_tree(root, tree_charge, memory)
    }

    /// Reads a commit from the vault in this process.
    pub fn from_commit(commit: &MeasuredAml, max_nesting: usize, memory: &Budget) -> Result<Self> {
        let tree_charge = memory.charge(commit.weight_of_tree())?;
        Self::from_tree(commit.tree(max_nesting)?, tree_charge, memory)
    }

    /// Frees each Item once it is a statement, so that the request is never in memory twice.
    fn from_tree(root: Element, mut tree_charge: Charge, memory: &Budget) -> Result<Self> {
        let mut charge = memory.empty();
        let mut statements = Vec::new();
        for item in soap::into_items(root) {
            charge.grow(weight_of_statement(&item))?;
            statements.push(Statement::read(&item)?);
            tree_charge.set(tree_charge.bytes().saturating_sub(weight::of_element(&item)));
        }
        if statements.is_empty() {
            return bad_request("the AML holds no Item");
        }
        Ok(Self { statements, _charge: charge })
    }

    /// Tells whether it changes nothing.
    pub fn only_reads(&self) -> bool {
        self.statements.iter().all(|statement| matches!(statement, Statement::Get(_)))
    }

    /// Runs the statements, and returns the Items of the result.
    pub fn run(&self, session: &Session<'_>) -> Result<String> {
        let mut writer = Writer::new(session);
        for statement in &self.statements {
            match statement {
                Statement::Get(query) => self.run_get(session, query, &mut writer)?,
                Statement::Change(draft, shown) => run_change(session, draft, shown, &mut writer)?,
            }
        }
        Ok(writer.into_text())
    }

    fn run_get(&self, session: &Session<'_>, query: &Query, writer: &mut Writer<'_>) -> Result<()> {
        let scope = Scope { kind: query.kind.clone(), source: None };
        let seqs = session.select(&scope, &query.options, Start::Offset(0), query.limit())?;
        if seqs.is_empty() && self.statements.len() == 1 {
            return Err(ItemError::NotFound(format!("No items of type {} found.", spelt_with_spaces(&query.kind))));
        }
        for seq in seqs {
            writer.write_item(&session.load(seq)?, query)?;
        }
        Ok(())
    }
}

fn run_change(session: &Session<'_>, draft: &Draft, shown: &Query, writer: &mut Writer<'_>) -> Result<()> {
    // An edit may have hidden the item from the one who made it.
    if let Some(item) = session.apply(&shown.kind, draft, Action::Add, None)?
        && (draft.action == Some(Action::Add) || session.readable(item.seq)?.is_some())
    {
        return writer.write_item(&item, shown);
    }
    writer.write_unshown(&shown.kind, draft)
}

impl Statement {
    fn read(item: &Element) -> Result<Self> {
        let kind = kind_of(item)?;
        match action_of(item)? {
            None => bad_request("an Item needs an action attribute"),
            Some(Action::Get) => Ok(Self::Get(Query::read(item)?)),
            Some(_) => {
                let draft = read_draft(item)?;
                let mut shown = Query::from_shape(&kind, &draft.shape());
                shown.select(item.attribute("select").unwrap_or_default())?;
                Ok(Self::Change(draft, shown))
            }
        }
    }
}

/// Returns the bytes of memory that an element takes once it is part of a statement.
fn weight_of_statement(element: &Element) -> usize {
    let own = if element.name == "Item" { ITEM_BYTES } else { PROPERTY_BYTES };
    let text = 2 * (element.name.len() + element.text.len());
    let attributes: usize = element.attributes.iter().map(|(_, value)| weight::of_names(value)).sum();
    let children: usize = element.children.iter().map(weight_of_statement).sum();
    own + text + attributes + children
}
