//! `oslc.select` and the `properties` header, such as `assetnum,assetmeter{metername},site.name`.

use super::form::plain_name;
use super::scope::require_stored;
use crate::scanner::Scanner;
use crate::{Result, too_complex, too_deep};

const MAX_NAMES: usize = 1000;
/// The name that stands for the number of a child's rows.
const COUNT: &str = "_dbcount";
/// The word before a name that leads to a list.
const RELATIONSHIP: &str = "rel";

/// What a reply is to show of one record or row.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Selection {
    /// Whether it has `*`.
    pub has_all: bool,
    pub entries: Vec<(String, Selected)>,
}

/// What is wanted under one name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selected {
    Field,
    /// The rows of a child, or the item behind a link, as a list.
    List(Selection),
    /// The first of those, as an object.
    Object(Selection),
    /// Their number.
    Count,
}

impl Selection {
    /// Selects everything.
    pub const ALL: Self = Self { has_all: true, entries: Vec::new() };

    /// Parses a list of names. `label` is what errors call it.
    pub fn parse(label: &'static str, text: &str, max_nesting: usize) -> Result<Self> {
        let mut parser = Parser { scanner: Scanner::new(label, text), label, names: 0, max_nesting };
        let selection = parser.list(0)?;
        if !parser.scanner.is_at_end() {
            return parser.scanner.expected("`,`");
        }
        Ok(selection)
    }

    /// Whether it has an entry of this name that shows rows or a linked item.
    pub fn nests(&self, name: &str) -> bool {
        let is_nested = |selected: &Selected| matches!(selected, Selected::List(_) | Selected::Object(_));
        self.entries.iter().any(|(known, selected)| known == name && is_nested(selected))
    }

    /// Adds an entry. `site.a` and `site.b` become one object.
    fn add(&mut self, name: String, selected: Selected) {
        let same_kind = std::mem::discriminant(&selected);
        let mut earlier = self.entries.iter_mut();
        let earlier = earlier.find(|(known, earlier)| *known == name && std::mem::discriminant(earlier) == same_kind);
        match (earlier, selected) {
            (Some((_, Selected::List(all) | Selected::Object(all))), Selected::List(more) | Selected::Object(more)) => {
                all.join(more);
            }
            (Some(_), _) => {}
            (None, selected) => self.entries.push((name, selected)),
        }
    }

    fn join(&mut self, other: Self) {
        self.has_all |= other.has_all;
        for (name, selected) in other.entries {
            self.add(name, selected);
        }
    }

    fn of(name: String, selected: Selected) -> Self {
        Self { has_all: false, entries: vec![(name, selected)] }
    }
}

struct Parser<'a> {
    scanner: Scanner<'a>,
    label: &'static str,
    /// How many have been read.
    names: usize,
    max_nesting: usize,
}

impl Parser<'_> {
    fn list(&mut self, depth: usize) -> Result<Selection> {
        let mut selection = Selection::default();
        loop {
            selection.join(self.entry(depth)?);
            // Clients that build the list in a loop end it with a comma.
            if !self.scanner.accept_symbol(',') || self.scanner.is_at_end() || self.scanner.is_at('}') {
                return Ok(selection);
            }
        }
    }

    fn entry(&mut self, depth: usize) -> Result<Selection> {
        let start = self.scanner;
        let word = self.scanner.word();
        let ends_in_star = (word.is_empty() || word.ends_with('.')) && self.scanner.accept_symbol('*');
        let mut path: Vec<_> = word.split_terminator('.').map(plain_name).collect();
        if path.iter().any(String::is_empty) || path.is_empty() && !ends_in_star {
            return start.expected("the name of a field, or `*`");
        }
        self.require_room(&path, depth)?;
        require_stored(&path)?;

        let Some(mut last) = path.pop() else { return Ok(Selection::ALL) };
        let selected = if ends_in_star {
            Selected::Object(Selection::ALL)
        } else if self.scanner.accept_symbol('{') {
            let inner = self.list(depth + path.len() + 1)?;
            self.scanner.require_symbol('}')?;
            path.pop_if(|before| before == RELATIONSHIP);
            Selected::List(inner)
        } else if last == COUNT
            && let Some(child) = path.pop()
        {
            last = child;
            Selected::Count
        } else {
            Selected::Field
        };

        let mut selection = Selection::of(last, selected);
        for name in path.into_iter().rev() {
            selection = Selection::of(name, Selected::Object(selection));
        }
        Ok(selection)
    }

    fn require_room(&mut self, path: &[String], depth: usize) -> Result<()> {
        self.names += path.len();
        if self.names > MAX_NAMES {
            return too_complex(format!("{} has more than {MAX_NAMES} names", self.label));
        }
        if depth + path.len() > self.max_nesting {
            return too_deep(self.label, self.max_nesting);
        }
        Ok(())
    }
}
