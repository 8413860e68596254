//! Maximo's bulk requests.

use super::{each, started};
use crate::harness::*;

fn bulk(api: &Api, entries: Value) -> Message {
    api.maximo("POST", "os/mxsr").overriding("BULK").json_body(&entries)
}

fn statuses(reply: &Value) -> Value {
    each(&each(reply, "_responsemeta"), "status")
}

fn tickets(api: &Api) -> Value {
    each(&api.record("os/mxsr?oslc.select=ticketid")["member"], "ticketid")
}

fn with_file(ticket: &str, data: &str) -> Value {
    json!({ "ticketid": ticket, "doclinks": [{ "urlname": "a.txt", "documentdata": data }] })
}

#[test]
fn a_client_mixes_both_forms_and_each_method_and_each_entry_commits_alone() {
    let (_server, admin) = started();
    let logs = json!([{ "worklogid": 1 }]);
    let [a, b, c, d, e] = ["A", "B", "C", "D", "E"]
        .map(|ticket| admin.add_record("mxsr", json!({ "ticketid": ticket, "worklog": logs })));
    let more = json!({ "worklog": [{ "worklogid": 2 }] });
    let entries = json!([
        { "_data": { "ticketid": "F" } },
        { "_data": { "ticketid": "A" } },
        { "_data": more, "_meta": { "uri": a, "method": "PATCH", "patchtype": "MERGE" } },
        { "_data": more, "_meta": { "uri": b, "method": "PATCH", "properties": "ticketid" } },
        { "_data": more, "_meta": { "uri": c, "method": "MERGE" } },
        { "_meta": { "uri": d, "method": "DELETE" } },
        { "href": e, "_action": "Delete" },
        { "href": e, "_action": "Change" },
        { "ticketid": "G", "_action": "Add" },
        { "ticketid": "G", "_action": "Update", "status": "NEW" },
        with_file("H", "not base64"),
        with_file("I", "aGk="),
        7,
    ]);
    let reply = bulk(&admin, entries).send().is(200).json();
    let expected = ["201", "400", "204", "200", "204", "200", "200", "404", "201", "204", "400", "201", "400"];
    assert_eq!(statuses(&reply), json!(expected));
    assert_eq!(
        admin.record(&text(&reply[0]["_responsemeta"]["Location"]))["_rowstamp"],
        reply[0]["_responsemeta"]["ETag"]
    );
    assert_eq!(
        (&reply[1]["_responsedata"]["Error"]["statusCode"], &reply[3]["_responsedata"]["ticketid"]),
        (&json!("400"), &json!("B"))
    );

    assert_eq!(tickets(&admin), json!(["A", "B", "C", "F", "G", "I"]));
    let logs_of = |href| each(&admin.record(href)["worklog"], "worklogid");
    assert_eq!([&a, &b, &c].map(|href| logs_of(href)), [json!([1, 2]), json!([2]), json!([1, 2])]);
    assert_eq!(admin.get("File/$count"), 1);
    assert_eq!(bulk(&admin, json!([])).send().is(200).json(), json!([]));
    bulk(&admin, json!({})).send().refuses(400, "array");
}

#[test]
fn with_allornothing_one_failure_undoes_every_entry_and_its_files() {
    let (server, admin) = started();
    let joined = |entries| bulk(&admin, entries).header("allornothing", "1").send().is(200).json();
    let reply = joined(json!([with_file("A", "aGk="), { "ticketid": "B" }, { "ticketid": "A" }]));
    assert_eq!(statuses(&reply), json!(["400", "400", "400"]));
    assert!(text(&reply[0]["_responsedata"]["Error"]["message"]).contains("entry 3"));
    assert_eq!((tickets(&admin), admin.get("File/$count")), (json!([]), json!(0)));
    eventually("nothing stays staged", || server.staged_files() == 0);

    assert_eq!(statuses(&joined(json!([with_file("A", "aGk="), with_file("B", "")]))), json!(["201", "201"]));
    assert_eq!(admin.get("File/$count"), 2);
}

#[test]
fn a_repeated_bulk_request_runs_no_entry_again() {
    let (_server, admin) = started();
    for (id, joined) in [("first", "0"), ("second", "1")] {
        let entries = if joined == "0" { json!([7, {}, {}]) } else { json!([{}, {}]) };
        let request = bulk(&admin, entries).header("transactionid", id).header("allornothing", joined);
        request.send().is(200);
        request.send().refuses(409, "made already");
    }
    assert_eq!(admin.get("mxsr/$count"), 4);
}

#[test]
fn an_entry_goes_to_its_uri_and_no_member_of_it_is_passed_over() {
    let (_server, admin) = started();
    let href = admin.add_record("mxsr", json!({ "ticketid": "A" }));
    let entries = json!([
        { "_data": { "worklogid": 1 }, "_meta": { "uri": format!("{href}/worklog"), "method": "POST" } },
        { "ticketid": "B", "_meta": { "method": "POST" } },
        { "ticketid": "C", "_data": {} },
        { "_data": {}, "_meta": { "href": href } },
    ]);
    assert_eq!(statuses(&bulk(&admin, entries).send().is(200).json()), json!(["201", "400", "400", "400"]));
    assert_eq!((tickets(&admin), each(&admin.record(&href)["worklog"], "worklogid")), (json!(["A"]), json!([1])));
}
