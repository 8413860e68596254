//! The two documents that describe the service: the list of its sets, and `$metadata` in OData's schema language, CSDL.

use std::collections::HashMap;

use chunkvault_wire::text::url_escape;
use serde_json::json;

use crate::error::Result;
use crate::model::{DescribedType, Member, Session, ValueKind};
use crate::protocols::reply::Reply;

const NAMESPACE: &str = "Innovator";
/// What an item property points to if that may be an item of any type.
const ANY_TYPE: &str = "Edm.EntityType";

const START: &str = r#"<?xml version="1.0" encoding="utf-8"?>
<edmx:Edmx Version="4.0" xmlns:edmx="http://docs.oasis-open.org/odata/ns/edmx">
<edmx:Reference Uri="https://oasis-tcs.github.io/odata-vocabularies/vocabularies/Org.OData.Core.V1.xml">
<edmx:Include Namespace="Org.OData.Core.V1"/>
</edmx:Reference>
<edmx:DataServices>
<Schema Namespace="Innovator" xmlns="http://docs.oasis-open.org/odata/ns/edm">
"#;
const END: &str = "</Schema>\n</edmx:DataServices>\n</edmx:Edmx>\n";
const COMPUTED: &str = r#"<Annotation Term="Org.OData.Core.V1.Computed" Bool="true"/>"#;

/// The names of the described types, by their form in lower case.
type Names<'a> = HashMap<String, &'a str>;

impl Session<'_> {
    /// Answers a GET of the service root.
    pub(super) fn service_document(&self) -> Result<Reply> {
        let as_set = |name: &String| json!({ "name": name, "kind": "EntitySet", "url": url_escape(name) });
        let sets: Vec<_> = self.visible_types()?.iter().map(as_set).collect();
        let context = format!("{}$metadata", self.service_root());
        Ok(Reply::json(200, &json!({ "@odata.context": context, "value": sets })))
    }

    /// Answers a GET of `$metadata`.
    pub(super) fn metadata(&self) -> Result<Reply> {
        let mut types = self.catalogue()?;
        types.retain(|described| is_identifier(&described.name));
        let names: Names<'_> = types.iter().map(|each| (each.name.to_ascii_lowercase(), each.name.as_str())).collect();

        let mut text = String::from(START);
        for described in &types {
            self.check_time()?;
            text.push_str(&entity_type(described, &names));
        }
        text.push_str("<EntityContainer Name=\"Container\">\n");
        for DescribedType { name, .. } in &types {
            text.push_str(&format!("<EntitySet Name=\"{name}\" EntityType=\"{NAMESPACE}.{name}\"/>\n"));
        }
        text.push_str("</EntityContainer>\n");
        text.push_str(END);
        Ok(Reply::new(200, "application/xml; charset=utf-8", text))
    }
}

/// Whether a name can be described. CSDL allows no `-` and no space, and libraries keep names that start with `_` for
/// their own use. Nothing that is left needs escaping in XML.
fn is_identifier(name: &str) -> bool {
    let is_allowed = |character: char| character.is_alphabetic() || character.is_ascii_digit() || character == '_';
    name.starts_with(char::is_alphabetic) && name.chars().all(is_allowed)
}

fn entity_type(described: &DescribedType, names: &Names<'_>) -> String {
    let mut text = format!("<EntityType Name=\"{}\" OpenType=\"true\">\n", described.name);
    text.push_str("<Key><PropertyRef Name=\"id\"/></Key>\n");
    for (name, member) in &described.members {
        if is_identifier(name) {
            text.push_str(&property(name, member, names));
            text.push('\n');
        }
    }
    text + "</EntityType>\n"
}

fn property(name: &str, member: &Member, names: &Names<'_>) -> String {
    let qualified = |kind: &str| match names.get(&kind.to_ascii_lowercase()) {
        Some(known) => format!("{NAMESPACE}.{known}"),
        None => ANY_TYPE.into(),
    };
    match member {
        Member::Value(_) if name == "id" => r#"<Property Name="id" Type="Edm.String" Nullable="false"/>"#.into(),
        Member::Value(kind) => format!(r#"<Property Name="{name}" {}/>"#, type_attributes(*kind)),
        Member::Computed(kind) => {
            format!(r#"<Property Name="{name}" {}>{COMPUTED}</Property>"#, type_attributes(*kind))
        }
        Member::Link(target) => {
            let target = target.as_deref().map_or(ANY_TYPE.into(), qualified);
            format!(r#"<NavigationProperty Name="{name}" Type="{target}"/>"#)
        }
        Member::Rows => format!(r#"<NavigationProperty Name="{name}" Type="Collection({})"/>"#, qualified(name)),
    }
}

fn type_attributes(kind: ValueKind) -> &'static str {
    match kind {
        ValueKind::Text => r#"Type="Edm.String""#,
        ValueKind::Integer => r#"Type="Edm.Int64""#,
        // Without a scale, a decimal has no digits after its point.
        ValueKind::Decimal => r#"Type="Edm.Decimal" Scale="variable""#,
        ValueKind::Boolean => r#"Type="Edm.Boolean""#,
        ValueKind::Date => r#"Type="Edm.DateTimeOffset""#,
    }
}
