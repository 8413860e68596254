//! The two forms of Maximo's JSON, and the body of an error.

use serde_json::{Value, json};

use crate::adapters::{DUPLICATE_REQUEST, Refusal};
use crate::text::strip_prefix_any_case;

/// The prefixes that a name in a query or a body may have.
const PREFIXES: [&str; 4] = ["spi:", "dcterms:", "oslc:", "rdf:"];

/// How the members of a reply are named.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// Plainly.
    Lean,
    /// With the prefix of their vocabulary.
    Namespaced,
}

impl Form {
    /// Returns the lean form, or else the default one.
    pub fn lean_if(is_lean: bool) -> Self {
        if is_lean { Self::Lean } else { Self::Namespaced }
    }

    /// Returns the name of a member that belongs to this vocabulary.
    pub fn name(self, prefix: &str, name: &str) -> String {
        match self {
            Self::Lean => name.into(),
            Self::Namespaced => format!("{prefix}:{name}"),
        }
    }

    /// Returns the name of a record's field.
    pub fn field(self, name: &str) -> String {
        self.name("spi", name)
    }

    /// Returns the name of a member that is about a reply as a whole.
    pub fn oslc(self, name: &str) -> String {
        self.name("oslc", name)
    }

    /// Returns the name under which a thing has its own address.
    pub fn about(self) -> &'static str {
        match self {
            Self::Lean => "href",
            Self::Namespaced => "rdf:about",
        }
    }

    /// Returns an object that only points to an address.
    pub fn link(self, url: &str) -> Value {
        match self {
            Self::Lean => json!({ "href": url }),
            Self::Namespaced => json!({ "rdf:resource": url }),
        }
    }
}

/// Returns a name of either form as an item has it. To Maximo, the case of its letters does not matter.
pub(super) fn plain_name(name: &str) -> String {
    let name = name.trim();
    let name = PREFIXES.iter().find_map(|prefix| strip_prefix_any_case(name, prefix)).unwrap_or(name);
    name.to_lowercase()
}

/// Returns the status and the body of an error. `root` is the URL that links start with.
pub fn error_body(form: Form, root: &str, refusal: &Refusal) -> (u16, Value) {
    // To a client that sends a `transactionid`, 409 says that its change has been made.
    let is_other_conflict = refusal.status == 409 && refusal.code != DUPLICATE_REQUEST;
    let status = if is_other_conflict { 400 } else { refusal.status };
    let error = json!({
        form.oslc("statusCode"): status.to_string(),
        form.field("reasonCode"): refusal.code,
        form.oslc("message"): format!("{} - {}", refusal.code, refusal.message),
        form.oslc("extendedError"): { form.oslc("moreInfo"): form.link(root) },
    });
    (status, json!({ form.oslc("Error"): error }))
}
