//! The parts of the interface that need Maximo itself. Each is refused by its name, and never passed over.

use super::DOCLINKS;
use super::sets::is_keyed_type;
use crate::Result;
use crate::adapters::{Request, out_of_scope};
use crate::text::excerpt;

const ADMINISTRATION: &str = "the administration of users and passwords";
const SCRIPTS: &str = "automation scripts";
const DOMAINS: &str = "domains and lookups";
const FORMULAS: &str = "formulas";
const HIERARCHIES: &str = "location and ledger hierarchies";
const CLASSIFICATION: &str = "classification search";
const PROPERTIES: &str = "system properties";
const TEMPLATES: &str = "query templates";
const SAVED_QUERIES: &str = "saved queries";
const TENANTS: &str = "tenants";
const LOGS: &str = "logs";
const SIGNATURES: &str = "e-signatures";
const PROMPTS: &str = "interactive prompts";
const SCHEMAS: &str = "JSON schemas";

/// A feature, and the names by which a request asks for it.
type Features = [(&'static str, &'static [&'static str])];

const PARAMETERS: &Features = &[
    ("actions, such as web methods, workflow, reports, images and imports", &["action"]),
    (SAVED_QUERIES, &["savedquery"]),
    (TEMPLATES, &["querytemplate"]),
    (DOMAINS, &["domaininternalwhere", "internalvalues"]),
    (CLASSIFICATION, &["attributesearch"]),
    (HIERARCHIES, &["ctx"]),
    (PROMPTS, &["interactive"]),
    (SIGNATURES, &["checkesig"]),
    (TENANTS, &["_tenantcode", "tenantcode"]),
    ("grouping", &["gbcols", "gbfilters", "gbsortby", "gbrange", "gbrelprop"]),
    ("distinct values", &["distinct"]),
    ("timelines", &["tlrange", "tlattribute"]),
    ("other formats than JSON", &["_format"]),
    (SCHEMAS, &["addschema"]),
];

/// The values with which one of those parameters asks for nothing.
const NEUTRAL_VALUES: [&str; 4] = ["", "0", "false", "json"];

/// The first segments below the root.
const PATHS: &Features = &[
    (SCRIPTS, &["script"]),
    (SCHEMAS, &["jsonschemas"]),
    ("descriptions of the interface", &["apimeta", "oas"]),
    ("web methods", &["service"]),
    ("images", &["images"]),
    (HIERARCHIES, &["glcomp"]),
    (PROPERTIES, &["systeminfo"]),
    (LOGS, &["members"]),
    (SIGNATURES, &["esig"]),
    (ADMINISTRATION, &["changepassword", "forgotpassword"]),
];

/// The sets, without `mx` or `mxapi` in front.
const SETS: &Features = &[
    (ADMINISTRATION, &["user", "peruser", "maxuser", "maxgroup", "secgroup", "apikey"]),
    (SCRIPTS, &["script", "autoscript"]),
    (DOMAINS, &["domain"]),
    (FORMULAS, &["formula"]),
    (TEMPLATES, &["querytemplate"]),
    (SAVED_QUERIES, &["query"]),
    (PROPERTIES, &["prop", "maxprop", "sysprop"]),
    (TENANTS, &["tenant", "tenantreg"]),
    (LOGS, &["logger", "maxlogger"]),
];

/// The starts of a child's name.
const CHILD_PREFIXES: &Features = &[(DOMAINS, &["getlist~"]), (HIERARCHIES, &["syschildren", "systoplevelloc"])];

fn feature_in(features: &Features, is_named: impl Fn(&str) -> bool) -> Option<&'static str> {
    let (feature, _) = features.iter().find(|(_, names)| names.iter().any(|name| is_named(name)))?;
    Some(feature)
}

fn refuse_if(feature: Option<&str>, asked_for: &str) -> Result<()> {
    match feature {
        Some(feature) => out_of_scope(format!("{feature} ({})", excerpt(asked_for))),
        None => Ok(()),
    }
}

/// Fails if a request's query, or one of its `header_names`, asks for something that is left out.
pub fn require_in_scope<'a>(request: &Request, header_names: impl Iterator<Item = &'a str>) -> Result<()> {
    for (name, value) in form_urlencoded::parse(request.query.as_bytes()) {
        if !NEUTRAL_VALUES.iter().any(|neutral| neutral.eq_ignore_ascii_case(&value)) {
            refuse_if(feature_in(PARAMETERS, |known| known.eq_ignore_ascii_case(&name)), &name)?;
        }
    }
    for name in header_names {
        refuse_if(name.contains("esig").then_some(SIGNATURES), name)?;
        refuse_if((name == "yncuserinput").then_some(PROMPTS), name)?;
    }
    Ok(())
}

/// Fails for the first segment of a path that leads to something which is left out.
pub(super) fn require_ordinary_path(first: &str) -> Result<()> {
    refuse_if(feature_in(PATHS, |known| known == first), first)
}

/// Fails for a set whose records would steer Maximo. As plain items they would do nothing, and might show a password.
pub(super) fn require_ordinary_set(name: &str) -> Result<()> {
    let short = name.strip_prefix("mxapi").or(name.strip_prefix("mx"));
    let short = short.or((name.trim() == "user").then_some("user"));
    refuse_if(feature_in(SETS, |known| Some(known) == short), name)
}

/// Fails for the name of a child that is no list of stored rows.
pub(super) fn require_ordinary_child(name: &str) -> Result<()> {
    // Its rows would be records of that set too, whose keys no one has checked.
    refuse_if(is_keyed_type(name).then_some("a child that has the name of a set"), name)?;
    refuse_if((name == DOCLINKS).then_some("attachments on child rows"), name)?;
    refuse_if(feature_in(CHILD_PREFIXES, |prefix| name.starts_with(prefix)), name)
}

/// Fails for a path in a condition or an order that is no stored value.
pub(super) fn require_comparable(path: &[String]) -> Result<()> {
    refuse_if(
        path.iter().any(|name| name == "_rowstamp").then_some("comparing stamps, which do not count up"),
        "_rowstamp",
    )?;
    require_stored(path)
}

/// Fails for a selected path that is to be computed.
pub(super) fn require_stored(path: &[String]) -> Result<()> {
    let text = path.join(".");
    let is_formula = path.len() > 1 && path[0] == "exp";
    refuse_if(is_formula.then_some(FORMULAS), &text)?;
    let is_aggregate =
        path.last().is_some_and(|last| ["_dbsum", "_dbavg", "_dbmin", "_dbmax"].contains(&last.as_str()));
    refuse_if(is_aggregate.then_some("other aggregates than _dbcount"), &text)
}
