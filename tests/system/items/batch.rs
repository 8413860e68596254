use crate::harness::*;

pub fn statuses(reply: &Message) -> Vec<u16> {
    reply.text().lines().filter_map(|line| line.strip_prefix("HTTP/1.1 ")?[..3].parse().ok()).collect()
}

#[test]
fn requests_run_in_order_in_all_three_url_forms() {
    let server = Server::start(&[]);
    let (api, id) = (server.admin(), new_id());
    let parts = [
        part(&format!("GET {}/plm/Server/odata/Part", server.url), ""),
        part("POST plm/Server/odata/Part", json!({ "id": id, "name": "made" })),
        part("GET /Server/odata/Part?$filter=name eq 'made'", ""),
        part(&format!("DELETE Part('{id}')"), ""),
    ];
    assert_eq!(statuses(&api.odata("POST", "$batch").batch(&parts).send().is(200)), [200, 201, 200, 204]);
}

#[test]
fn a_change_set_lands_whole_with_its_references_or_not_at_all() {
    let server = Server::start(&[]);
    let api = server.admin();
    let mut set = vec![
        part("POST Part", json!({ "name": "child" })),
        part("POST Part", json!({ "Part_BOM": [{ "related_id@odata.bind": "$1" }] })),
        part("PUT $1/name", json!({ "value": "renamed" })),
        part("POST $2/Part_CAD", json!({})),
        part("DELETE $9", ""),
    ];
    assert_eq!(statuses(&api.odata("POST", "$batch").batch(&[change_set(&set)]).send().is(200)), [400]);
    assert_eq!(api.get("Part/$count"), 0);
    set.pop();
    let reply = api.odata("POST", "$batch").batch(&[change_set(&set)]).send().says("Content-ID: 4");
    assert_eq!(statuses(&reply), [201, 201, 200, 201]);
    assert_eq!(api.get("Part/$count?$filter=Part_BOM/related_id/name eq 'renamed'"), 1);
}

#[test]
fn an_error_ends_the_batch_unless_the_client_prefers_to_go_on() {
    let server = Server::start(&[]);
    let batch =
        server.admin().odata("POST", "$batch").batch(&[part("GET Part?$top=x", ""), part("POST Part", json!({}))]);
    assert_eq!(statuses(&batch.send()), [400]);
    assert_eq!(statuses(&batch.header("Prefer", "odata.continue-on-error").send()), [400, 201]);
}

#[test]
fn a_change_set_that_breaks_the_rules_is_refused_before_anything_runs() {
    let server = Server::start(&[]);
    let (api, post) = (server.admin(), part("POST Part", json!({})));
    let two = change_set(&[post.clone(), post.clone()]);
    for (set, reason) in [
        (change_set(&[part("GET Part", "")]), "GET"),
        (two.replace("Content-ID: 2", "Content-ID: 1"), "used twice"),
        (two.replace("Content-ID: 2\r\n", ""), "needs a Content-ID"),
        (change_set(&[two.replace("set", "inner")]), "another change set"),
    ] {
        api.odata("POST", "$batch").batch(&[post.clone(), set]).send().fails(400, "bad_request").says(reason);
    }
    assert_eq!(api.get("Part/$count"), 0);
}
