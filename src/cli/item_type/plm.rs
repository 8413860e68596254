//! The types that sample clients of a PLM system expect to find.

use super::spec::{PropertySpec, TypeSpec, Versions};

/// Returns what `chunkvault type install plm` declares.
pub fn types() -> Vec<TypeSpec> {
    let described = [("name", "string"), ("description", "text"), ("classification", "string")];
    let of_parts = [("make_buy", "string"), ("unit", "string"), ("cost", "decimal")];
    let mut models =
        numbered("CAD", "CAD-", "Preliminary", &[&described[..], &[("authoring_tool", "string")]].concat());
    for name in ["native_file", "viewable_file"] {
        models.properties.push(PropertySpec { target: Some("File".into()), ..PropertySpec::new(name, "item") });
    }
    let of_problem_reports = [("title", "string"), ("description", "text")];
    vec![
        numbered("Part", "P-", "Preliminary", &[&described[..], &of_parts].concat()),
        numbered("Document", "DOC-", "Preliminary", &described),
        models,
        numbered("PR", "PR-", "Submitted", &of_problem_reports),
        relationship("Part BOM", &[("quantity", "decimal")]),
        relationship("Part CAD", &[]),
        relationship("Part Document", &[]),
        relationship("Document File", &[]),
        relationship("CAD Structure", &[]),
        relationship("PR File", &[]),
    ]
}

fn numbered(name: &str, prefix: &str, first_state: &str, properties: &[(&str, &str)]) -> TypeSpec {
    let mut properties = optional(properties);
    properties.push(PropertySpec { default: Some(first_state.into()), ..PropertySpec::new("state", "string") });
    TypeSpec {
        name: name.into(),
        versions: Versions::Automatic,
        number: Some(prefix.into()),
        properties,
        is_relationship: false,
    }
}

fn relationship(name: &str, properties: &[(&str, &str)]) -> TypeSpec {
    TypeSpec { name: name.into(), properties: optional(properties), is_relationship: true, ..TypeSpec::default() }
}

fn optional(properties: &[(&str, &str)]) -> Vec<PropertySpec> {
    properties.iter().map(|(name, data_type)| PropertySpec::new(name, data_type)).collect()
}
