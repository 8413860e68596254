//! The built-in item server.

mod access;
mod access_model;
mod aml_changes;
mod aml_queries;
mod batch;
mod budgets;
mod changes;
mod clients;
mod declared;
mod extended;
mod filters;
mod identities;
mod languages;
mod metadata;
mod methods;
pub mod oauth;
mod paging;
mod poly;
mod reads;
mod reference;
mod sign_in;
mod versions;

use crate::harness::*;

/// Adds a Part, and returns an address of it whose queries would run for hours.
///
/// The filter alone is endless only under a naive plan. Once PostgreSQL has statistics, it visits each row just once for
/// each step. So the expansion has the filter run 90,000 times, which no planner can see.
fn runaway_address(api: &Api) -> String {
    let id = api.create("Part", json!({ "Row": vec![json!({}); 300] }));
    let condition = |number| format!("source_id/Row/source_id/Row/source_id/Row/source_id/Row/x eq {number}");
    let filter = (0..80).map(condition).collect::<Vec<_>>().join(" or ");
    let for_each_row = |expansion: String| format!("Row($expand=source_id($expand={expansion}))");
    format!("Part('{id}')?$expand={}", for_each_row(for_each_row(format!("Row($filter={filter})"))))
}

/// One property of each entity that a query returns.
#[track_caller]
fn column(api: &Api, query: &str, name: &str) -> Value {
    api.get(query)["value"].as_array().unwrap().iter().map(|entity| entity[name].clone()).collect()
}

/// The text of each element of this name that has any, in the order of the reply. Any fault but "nothing found" fails.
#[track_caller]
fn texts(reply: &Message, name: &str) -> Vec<String> {
    let xml = reply.text();
    assert!(reply.is_success() || xml.contains("<faultcode>0<"), "{xml}");
    let mut texts = Vec::new();
    for (start, _) in xml.match_indices(&format!("<{name}")) {
        let (tag, rest) = xml[start + name.len() + 1..].split_once('>').unwrap();
        if (tag.is_empty() || tag.starts_with(' ')) && !tag.ends_with('/') {
            texts.push(rest[..rest.find('<').unwrap()].to_string());
        }
    }
    texts
}

/// The message of a fault that is more than "nothing found".
#[track_caller]
fn fault(reply: &Message) -> String {
    let xml = reply.text();
    assert_ne!(element(&xml, "faultcode"), "0", "{xml}");
    element(&xml, "faultstring").into()
}

/// The id of the Identity that stands for a user.
#[track_caller]
fn alias_of(api: &Api, login: &str) -> String {
    let rows =
        column(api, &format!("Alias?$expand=related_id&$filter=source_id/login_name eq '{login}'"), "related_id");
    assert_eq!(rows.as_array().unwrap().len(), 1, "{rows}");
    rows[0]["id"].as_str().unwrap().into()
}

fn world(api: &Api) -> String {
    column(api, "Identity?$filter=name eq 'World'", "id")[0].as_str().unwrap().into()
}
