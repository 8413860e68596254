//! The interfaces of Maximo and ARIS. A test whose name starts with `a_client` holds a habit of real clients.

mod aris_access;
mod aris_attributes;
mod aris_graphic;
mod aris_items;
mod aris_models;
mod maximo_attachments;
mod maximo_bulk;
mod maximo_changes;
mod maximo_queries;
mod maximo_sent_back;
mod sign_in;
mod with_others;

use crate::harness::*;

fn started() -> (Server, Api) {
    let server = Server::start(&ADAPTERS);
    let admin = server.admin();
    (server, admin)
}

/// One member of each object in a list.
#[track_caller]
fn each(list: &Value, name: &str) -> Value {
    list.as_array().unwrap_or_else(|| panic!("{list} is no list")).iter().map(|entry| entry[name].clone()).collect()
}

/// The first attribute of each item of ARIS.
fn names(items: &[Value]) -> Vec<String> {
    items.iter().map(|item| text(&item["attributes"][0]["value"])).collect()
}
