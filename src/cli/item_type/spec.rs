//! A type as the command line describes it, and the ItemType that it becomes.

use clap::{Args, ValueEnum};
use serde_json::{Value, json};

/// How many digits a number has after its prefix.
const NUMBER_DIGITS: u32 = 6;

/// The arguments of `chunkvault type add`.
#[derive(Args, Default)]
pub struct TypeSpec {
    pub name: String,
    /// When a change makes a new generation
    #[arg(long, value_name = "WHEN", default_value = "never", ignore_case = true)]
    pub versions: Versions,
    /// Give each new item an item_number that starts with this
    #[arg(long, value_name = "PREFIX")]
    pub number: Option<String>,
    /// Declare a property. KIND is string, text, ml_string, integer, decimal, boolean, date or item
    #[arg(long = "property", value_name = "NAME[:KIND][:required][=DEFAULT]", value_parser = PropertySpec::parse)]
    pub properties: Vec<PropertySpec>,
    #[arg(skip)]
    pub is_relationship: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Versions {
    #[default]
    Never,
    /// At the action `version`, and at the first change after a release
    OnRequest,
    /// At every edit
    Automatic,
}

/// One `--property`.
#[derive(Clone)]
pub struct PropertySpec {
    pub name: String,
    pub data_type: String,
    pub is_required: bool,
    pub default: Option<String>,
    /// For an item property: the type that it must point to.
    pub target: Option<String>,
}

impl PropertySpec {
    /// Makes an optional property with no default.
    pub fn new(name: &str, data_type: &str) -> Self {
        Self { name: name.into(), data_type: data_type.into(), is_required: false, default: None, target: None }
    }

    /// The item server judges the name and the kind.
    fn parse(text: &str) -> Result<Self, String> {
        let (head, default) = text.split_once('=').map_or((text, None), |(head, default)| (head, Some(default)));
        let mut words: Vec<_> = head.split(':').map(str::trim).collect();
        let is_required = words.len() > 1 && words.pop_if(|last| last.eq_ignore_ascii_case("required")).is_some();
        let plain = match words[..] {
            [name] => Self::new(name, "string"),
            [name, data_type] => Self::new(name, data_type),
            _ => return Err("expected a property such as name, cost:decimal, name:required or state=New".into()),
        };
        Ok(Self { is_required, default: default.map(str::to_string), ..plain })
    }

    fn to_json(&self) -> Value {
        json!({
            "name": self.name,
            "data_type": self.data_type,
            "is_required": flag(self.is_required),
            "default_value": self.default,
            "data_source": self.target,
        })
    }
}

impl TypeSpec {
    /// Returns the ItemType with its rows and its Sequence, so that one request makes all of it or nothing.
    pub fn to_json(&self) -> Value {
        let mut properties = Vec::new();
        if let Some(prefix) = &self.number {
            let sequence =
                json!({ "name": self.name, "prefix": prefix, "pad_to": NUMBER_DIGITS, "value": 0, "step": 1 });
            properties.push(json!({ "name": "item_number", "data_type": "sequence", "data_source": sequence }));
        }
        properties.extend(self.properties.iter().map(PropertySpec::to_json));
        json!({
            "name": self.name,
            "label": self.name,
            "is_versionable": flag(self.versions != Versions::Never),
            "manual_versioning": flag(self.versions == Versions::OnRequest),
            "is_relationship": flag(self.is_relationship),
            "Property": properties,
        })
    }
}

/// Writes a truth value as Aras does.
fn flag(is_set: bool) -> &'static str {
    if is_set { "1" } else { "0" }
}
