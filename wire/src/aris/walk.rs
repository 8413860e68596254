//! The body of a graph query: where it starts, and the steps that it takes from there.

use super::body::{list, text};
use super::guid::Guid;
use super::query::TypeList;
use crate::json::Json;
use crate::text::excerpt;
use crate::{Result, malformed};

/// A graph query.
#[derive(Debug)]
pub struct Walk {
    pub starts: Vec<Guid>,
    pub steps: Vec<Step>,
}

/// One entry of `items`.
#[derive(Debug)]
pub struct Step {
    pub kind: StepKind,
    pub types: TypeList,
    pub direction: Direction,
    /// The steps that go on from whatever this one has reached.
    pub steps: Vec<Step>,
}

/// What a step leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StepKind {
    Object,
    Model,
    Connection,
    Assignment,
    Occurrence,
}

/// Which of an object's connections a step follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    In,
    Out,
    Both,
}

impl Walk {
    /// Reads a body.
    pub fn parse(json: &Json) -> Result<Self> {
        let steps = steps_in(json)?;
        let starts: Vec<Guid> =
            words(json, "start_guids").split_terminator(',').map(str::parse).collect::<Result<_>>()?;
        if starts.is_empty() {
            return malformed("a query needs start_guids");
        }
        Ok(Self { starts, steps })
    }
}

fn steps_in(json: &Json) -> Result<Vec<Step>> {
    list(json, "items")?.iter().map(Step::parse).collect()
}

impl Step {
    fn parse(json: &Json) -> Result<Self> {
        let steps = steps_in(json)?;
        let word = text(json, "kind").or_else(|| text(json, "type")).unwrap_or_default();
        let kind = match word.to_ascii_uppercase().as_str() {
            "OBJECT" => StepKind::Object,
            "MODEL" => StepKind::Model,
            "CONNECTION" => StepKind::Connection,
            "ASSIGNMENT" => StepKind::Assignment,
            "OCCURRENCE" => StepKind::Occurrence,
            _ => {
                let kinds = "OBJECT, MODEL, CONNECTION, ASSIGNMENT or OCCURRENCE";
                return malformed(format!("the type of a query's item is {kinds}, not {}", excerpt(&word)));
            }
        };
        let direction = match text(json, "direction").unwrap_or_default().to_ascii_uppercase().as_str() {
            "IN" => Direction::In,
            "OUT" => Direction::Out,
            "BOTH" | "" => Direction::Both,
            other => return malformed(format!("direction is IN, OUT or BOTH, not {}", excerpt(other))),
        };
        Ok(Self { kind, types: TypeList::parse(&words(json, "typenum")), direction, steps })
    }
}

/// Returns a member that is an array or a text with commas, as the second.
fn words(json: &Json, name: &str) -> String {
    match json.get(name) {
        Some(Json::Array(entries)) => entries.iter().filter_map(Json::text).collect::<Vec<_>>().join(","),
        _ => text(json, name).unwrap_or_default(),
    }
}
