//! Following `@odata.nextLink` while the set changes.

use super::column;
use crate::harness::*;

/// Returns the ids of all pages. `between` gets those of each page, before the next is asked for.
fn follow(api: &Api, query: &str, mut between: impl FnMut(&[Value])) -> Vec<Value> {
    let mut ids = Vec::new();
    let mut next = Some(format!("{}/Server/odata/{query}", api.url));
    while let Some(url) = next {
        let page =
            api.request("GET", &url[api.url.len()..]).header("Prefer", "odata.maxpagesize=4").send().is(200).json();
        let on_page: Vec<_> = page["value"].as_array().unwrap().iter().map(|item| item["id"].clone()).collect();
        between(&on_page);
        ids.extend(on_page);
        next = page["@odata.nextLink"].as_str().map(str::to_string);
    }
    ids
}

/// Ties, nulls and every kind of value.
fn fill(api: &Api) {
    let values = json!([null, 2, -1, 2.5, "10", "ä'\"", "", true, [1], 9_007_199_254_740_993u64, 0.1]);
    let values = values.as_array().unwrap();
    let part =
        |number: usize| part("POST Part", json!({ "a": values[number % values.len()], "b": values[number % 3] }));
    api.odata("POST", "$batch").batch(&[change_set(&(0..33).map(part).collect::<Vec<_>>())]).send().is(200);
}

const QUERIES: [&str; 7] = [
    "Part",
    "Part?$orderby=a",
    "Part?$orderby=a desc",
    "Part?$orderby=b desc,a&$filter=a ne 2&$skip=2&$top=21",
    "Part?$orderby=b,id desc",
    "Part?$orderby=created_by_id/login_name,keyed_name",
    "Part?$skiptoken=5",
];

#[test]
fn pages_skip_nothing_when_what_has_been_read_is_deleted() {
    let server = Server::start(&[]);
    let api = server.admin().add_user("ann").0;
    for query in QUERIES {
        fill(&api);
        let whole = column(&api, query, "id");
        let delete =
            |id: &Value| drop(api.odata("DELETE", &format!("Part('{}')", id.as_str().unwrap())).send().is(204));
        assert_eq!(json!(follow(&api, query, |page| page.iter().for_each(delete))), whole, "{query}");
        column(&api, "Part", "id").as_array().unwrap().iter().for_each(delete);
    }
}

#[test]
fn a_next_link_outlives_a_restart() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    fill(&api);
    for query in &QUERIES[1..4] {
        assert_eq!(json!(follow(&api, query, |_| server.restart())), column(&api, query, "id"), "{query}");
    }
}

#[test]
fn later_pages_leave_out_what_is_hidden_meanwhile_and_take_keys_of_any_length() {
    let server = Server::start(&[]);
    let (admin, ann) = (server.admin(), server.admin().add_user("ann").0);
    let closed = admin.create("Permission", json!({}));
    let ids: Vec<_> =
        (10..30).map(|number| admin.create("Note", json!({ "text": format!("{number}").repeat(50_000) }))).collect();
    let mut pages = 0;
    let hide_the_last = |_: &[Value]| {
        pages += 1;
        if pages == 3 {
            admin.write("PATCH", &format!("Note('{}')", ids[19]), json!({ "permission_id": closed })).is(200);
        }
    };
    assert_eq!(json!(follow(&ann, "Note?$orderby=text&$select=id", hide_the_last)), json!(ids[..19]));
    ann.odata("GET", "Note?$skiptoken=knonsense").send().fails(400, "bad_request");
}

#[test]
fn neither_long_keys_nor_an_item_that_moves_make_a_page_skip_others() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let long: Vec<_> =
        (10..22).map(|number| api.create("Long", json!({ "key": format!("{number}").repeat(900) }))).collect();
    let delete = |id: &Value| drop(api.odata("DELETE", &format!("Long('{}')", id.as_str().unwrap())).send().is(204));
    assert_eq!(json!(follow(&api, "Long?$orderby=key", |_| server.restart())), json!(long));
    assert_eq!(json!(follow(&api, "Long?$orderby=key", |page| page.iter().for_each(delete))), json!(long));

    let ids: Vec<_> = (0..16).map(|key| api.create("Short", json!({ "key": key }))).collect();
    let mut pages = 0;
    let move_then_forget = |_: &[Value]| {
        pages += 1;
        match pages {
            2 => drop(api.write("PATCH", &format!("Short('{}')", ids[11]), json!({ "key": 100 })).is(200)),
            3 => server.restart(),
            _ => {}
        }
    };
    assert_eq!(json!(follow(&api, "Short?$orderby=key", move_then_forget)[..16]), json!(ids));
}
