//! The built-in item server.

mod access;
mod access_model;
mod batch;
mod budgets;
mod changes;
mod clients;
mod filters;
mod paging;
mod reads;
mod sign_in;

use crate::harness::*;

/// One property of each entity that a query returns.
#[track_caller]
fn column(api: &Api, query: &str, name: &str) -> Value {
    api.get(query)["value"].as_array().unwrap().iter().map(|entity| entity[name].clone()).collect()
}
