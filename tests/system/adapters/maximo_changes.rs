//! Creating, changing and deleting Maximo's records.

use std::io::{BufReader, Write};

use super::{each, started};
use crate::harness::*;

fn with_meters(api: &Api) -> String {
    let meters = json!([{ "metername": "RUN", "reading": 1, "unit": "h" }, { "metername": "TEMP", "reading": 2 }]);
    api.add_record("mxasset", json!({ "assetnum": "A1", "siteid": "S", "description": "pump", "assetmeter": meters }))
}

fn meters(api: &Api, href: &str) -> Value {
    each(api.record(href).get("assetmeter").unwrap_or(&json!([])), "metername")
}

#[test]
fn each_group_of_sets_has_its_keys_and_numbers_one_that_is_left_out() {
    let (server, admin) = started();
    for (sets, keys) in [
        (&["mxasset", "mxapiasset"][..], &["assetnum", "siteid"][..]),
        (&["mxwo", "mxwodetail", "mxapiwodetail"], &["wonum", "siteid"]),
        (&["mxoperloc"], &["location", "siteid"]),
        (&["mxitem"], &["itemnum", "itemsetid"]),
        (&["mxsr"], &["ticketid"]),
    ] {
        let given: Value = keys.iter().zip(["1001", "BEDFORD"]).map(|(key, value)| (*key, value)).collect();
        let id = if keys.len() == 2 { "_MTAwMS9CRURGT1JE" } else { "_MTAwMQ--" };
        let last = sets.last().unwrap();
        assert_eq!(admin.add_record(last, given.clone()), format!("{}/maximo/oslc/os/{last}/{id}", server.url));
        for set in sets {
            assert_eq!(admin.record(&format!("os/{set}/{id}"))[keys[0]], "1001");
            admin.maximo("POST", &format!("os/{set}")).json_body(&given).send().refuses(400, "exists already");
        }
        let numbered = [(); 2].map(|()| admin.record(&admin.add_record(last, json!({})))[keys[0]].take());
        assert_eq!(numbered, ["1002", "1003"]);
        assert_eq!(admin.get(&format!("{}/$count", sets[0])), 3);
    }
}

#[test]
fn every_record_has_a_link_that_leads_back_to_it() {
    let (_server, admin) = started();
    for (number, site) in
        [("A/1", "S"), ("A", "1/T"), ("???>>>", "~~~"), ("Gehäuse 泵", "é"), ("a+b=c", ""), ("x\u{699}\u{1ad6}", "")]
    {
        let href = admin.add_record("mxasset", json!({ "assetnum": number, "siteid": site }));
        assert_eq!(admin.record(&href)["assetnum"], number);
    }
    let long = json!({ "assetnum": "x".repeat(300) });
    admin.maximo("POST", "os/mxasset").json_body(&long).send().refuses(400, "at most 255 bytes");

    // OData keeps no key unique, and demands none.
    for (mark, record) in [json!({ "wonum": 7 }), json!({ "wonum": "7" }), json!({})].into_iter().enumerate() {
        let id = admin.create("mxwo", record);
        admin.write("PATCH", &format!("mxwo('{id}')"), json!({ "mark": mark })).is(200);
    }
    let links = each(&admin.record("os/mxwo")["member"], "href");
    let marks: Value = links.as_array().unwrap().iter().map(|href| admin.record(&text(href))["mark"].take()).collect();
    assert_eq!(marks, json!([0, 1, 2]));

    let href = admin.add_record("Inspection", json!({ "RESULT": "ok" }));
    let id = text(&admin.record(&href)["id"]);
    assert!(href.ends_with(&format!("/os/inspection/_{}", base64_of(&id).replace('=', "-"))));
    assert_eq!(admin.get(&format!("Inspection('{id}')"))["result"], "ok");
}

#[test]
fn of_clients_that_race_for_a_key_exactly_one_wins() {
    let (_server, admin) = started();
    let create = admin.maximo("POST", "os/mxsr").json_body(&json!({ "ticketid": "T" }));
    let statuses = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| create.send().status())).map(|sent| sent.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|status| **status == 201).count(), 1, "{statuses:?}");
}

#[test]
fn a_client_patches_by_override_or_by_patch_and_a_child_array_replaces_the_rows() {
    let (_server, admin) = started();
    let href = with_meters(&admin);
    let kept = admin.record(&href)["assetmeter"][0]["href"].take();
    let change =
        json!({ "status": "IDLE", "assetmeter": [{ "metername": "run", "reading": 3 }, { "metername": "NEW" }] });
    assert!(admin.maximo("POST", &href).overriding("PATCH").json_body(&change).send().is(204).body.is_empty());
    let record = admin.record(&href);
    assert_eq!((&record["description"], &record["status"]), (&json!("pump"), &json!("IDLE")));
    assert_eq!((meters(&admin, &href), &record["assetmeter"][0]["href"]), (json!(["run", "NEW"]), &kept));

    admin.maximo("PATCH", &href).json_body(&json!({ "status": null, "description": "" })).send().is(204);
    assert_eq!(meters(&admin, &href), json!(["run", "NEW"]));
    admin
        .maximo("PATCH", &href)
        .header("patchtype", "undefined")
        .json_body(&json!({ "assetmeter": [] }))
        .send()
        .is(204);
    let record = admin.record(&href);
    assert!(["status", "description", "assetmeter"].iter().all(|name| record.get(name).is_none()), "{record}");

    admin.maximo("PATCH", &href).json_body(&json!({ "assetnum": "A2" })).send().refuses(400, "cannot change");
    admin.maximo("POST", &href).json_body(&json!({})).send().refuses(405, "POST");
    admin.maximo("POST", &href).overriding("UPSERT").send().refuses(400, "x-method-override");
}

#[test]
fn a_client_merges_rows_by_key_or_href_and_deletes_those_that_it_marks() {
    let (_server, admin) = started();
    let href = with_meters(&admin);
    let temperature = admin.record(&href)["assetmeter"][1]["href"].take();
    let merge = |rows: Value| admin.maximo("POST", &href).merging().json_body(&json!({ "assetmeter": rows })).send();
    merge(json!([{ "metername": "RUN", "reading": 5 }, { "href": temperature, "reading": 6 }, { "metername": "NEW" }]))
        .is(204);
    let rows = admin.record(&href)["assetmeter"].take();
    assert_eq!((each(&rows, "reading"), &rows[0]["unit"]), (json!([5, 6, null]), &json!("h")));

    merge(json!([{ "metername": "NEW", "_action": "Delete" }, { "metername": "NONE", "_action": "Delete" }]))
        .refuses(400, "matches none");
    assert_eq!(meters(&admin, &href), json!(["RUN", "TEMP", "NEW"]));
    merge(json!([{ "metername": "NEW", "_action": "Delete" }, { "href": temperature, "_action": "Delete" }])).is(204);
    assert_eq!(meters(&admin, &href), json!(["RUN"]));
    merge(json!([{ "href": temperature, "reading": 7 }])).refuses(400, "names no row");
}

#[test]
fn what_a_client_has_read_can_be_sent_back_in_either_form_and_changes_nothing() {
    let (server, admin) = started();
    let specs = json!([{ "assetattrid": "SIZE", "section": "a", "note": [{ "text": "x" }] }, { "assetattrid": "SIZE", "section": "b" }]);
    let href =
        admin.add_record("mxasset", json!({ "assetspec": specs, "other": [{ "no": "key" }], "tags": ["a", "b"] }));
    admin.attaching(&href, "a.txt", b"hi").send().is(201);
    let state = || ["Assetspec", "Note", "Other", "Doclinks"].map(|kind| each(&admin.get(kind)["value"], "id"));
    let before = state();
    for options in
        ["?lean=1", "?lean=0", "?lean=1&inlinedoc=1", "?lean=0&inlinedoc=1", "?lean=1&oslc.select=*,doclinks%7B*%7D"]
    {
        let path = format!("{}{options}", href.strip_prefix(&server.url).unwrap());
        admin.request("PATCH", &path).body(admin.request("GET", &path).send().is(200).body).send().is(204);
        assert_eq!(state(), before, "{options}");
    }
    let by_key =
        json!({ "assetspec": [{ "assetattrid": "SIZE", "section": "a" }, { "assetattrid": "SIZE", "section": "b" }] });
    admin.maximo("PATCH", &href).json_body(&by_key).send().is(204);
    assert_eq!((state(), &admin.record(&href)["tags"]), (before, &json!(["a", "b"])));
}

#[test]
fn a_row_is_added_changed_and_deleted_at_its_own_address() {
    let (_server, admin) = started();
    let href = with_meters(&admin);
    let row = admin
        .maximo("POST", &format!("{href}/assetmeter"))
        .json_body(&json!({ "metername": "NEW" }))
        .send()
        .is(201)
        .location();
    let changed =
        admin.maximo("PATCH", &row).header("properties", "reading").json_body(&json!({ "reading": 9 })).send();
    assert_eq!((&changed.is(200).json()["reading"], &admin.record(&row)["reading"]), (&json!(9), &json!(9)));
    admin.maximo("DELETE", &row).send().is(200);
    assert_eq!(meters(&admin, &href), json!(["RUN", "TEMP"]));
}

#[test]
fn sync_updates_by_key_or_creates_and_properties_puts_the_record_into_the_reply() {
    let (_server, admin) = started();
    let sync = |cost: u32| {
        admin
            .maximo("POST", "os/mxitem")
            .overriding("SYNC")
            .json_body(&json!({ "itemnum": "I", "itemsetid": "S", "cost": cost }))
    };
    let created = sync(1).send().is(201);
    assert!(created.body.is_empty());
    sync(2).send().is(204);
    let shown = sync(3).header("properties", "cost").send().is(200).json();
    assert!(shown["cost"] == 3 && shown["href"] == created.location() && shown.get("itemnum").is_none());
    assert_eq!(
        admin.maximo("POST", "os/mxitem").header("properties", "*").body("{}").send().is(201).json()["itemnum"],
        "1001"
    );

    sync(4).header("properties", "{").send().refuses(400, "properties");
    assert_eq!(admin.record(&created.location())["cost"], 3);
}

#[test]
fn a_record_is_deleted_with_its_children_in_each_way() {
    let (_server, admin) = started();
    for way in 0..3 {
        let href = with_meters(&admin);
        let deletion = match way {
            0 => admin.maximo("DELETE", &href),
            1 => admin.maximo("POST", &href).overriding("DELETE"),
            _ => admin.maximo("POST", &href).merging().json_body(&json!({ "_action": "Delete" })),
        };
        deletion.send().is(200);
        deletion.send().refuses(404, "no record");
        assert_eq!(admin.get("Assetmeter/$count"), 0);
    }
}

#[test]
fn a_client_may_send_query_options_a_null_override_no_type_and_chunks() {
    let (_server, admin) = started();
    let create = || {
        admin.maximo("POST", "os/mxwo?oslc.select=*&oslc.where=a&oslc.pageSize=5000&oslc.orderBy=b").body(r#"{"a":1}"#)
    };
    for request in [create(), create().overriding("null"), create().header("Content-Type", "text/plain").chunked()] {
        assert_eq!(admin.record(&request.send().is(201).location())["a"], 1);
    }
}

#[test]
fn a_client_may_send_a_stray_object_after_a_delete() {
    let (_server, admin) = started();
    for is_late in [false, true] {
        let deletion = admin.maximo("DELETE", &with_meters(&admin));
        let head = String::from_utf8(deletion.head()).unwrap().replace("Content-Length: 0\r\n", "");
        let mut stream = std::net::TcpStream::connect(&deletion.authority).unwrap();
        stream.write_all(format!("{head}{}", if is_late { "" } else { "{}" }).as_bytes()).unwrap();
        if is_late {
            stream.peek(&mut [0]).unwrap();
            _ = stream.write_all(b"{}");
        }
        let reply = Message::read(&mut BufReader::new(stream), true).unwrap().is(200);
        assert_eq!(reply.get("Connection"), Some("close"));
    }
}

#[test]
fn a_stale_etag_or_rowstamp_loses_no_update() {
    let (_server, admin) = started();
    let href = with_meters(&admin);
    let tag = || {
        let reply = admin.maximo("GET", &href).send();
        assert_eq!(reply.json()["_rowstamp"], reply.get("ETag").unwrap());
        reply.get("ETag").unwrap().to_string()
    };
    let change = |reading: u32| {
        admin
            .maximo("POST", &href)
            .merging()
            .json_body(&json!({ "assetmeter": [{ "metername": "RUN", "reading": reading }] }))
    };
    let first = tag();
    assert_eq!(change(5).header("If-Match", &first).send().is(204).get("ETag").unwrap(), tag());
    change(6).header("If-Match", &first).send().refuses(412, "has changed");
    admin.maximo("PATCH", &href).json_body(&json!({ "_rowstamp": first })).send().refuses(412, "_rowstamp");
    admin.maximo("DELETE", &href).header("If-Match", &first).send().is(412);
    assert_eq!(admin.record(&href)["assetmeter"][0]["reading"], 5);

    change(7).header("If-Match", format!("\"{}\"", tag())).send().is(204);
    change(8).header("If-Match", "*").send().is(204);
    let before = tag();
    let id = text(&admin.get("mxasset")["value"][0]["id"]);
    assert!(
        !admin
            .write("PATCH", &format!("mxasset('{id}')"), json!({ "status": "IDLE" }))
            .is(200)
            .text()
            .contains("edits")
    );
    change(9).header("If-Match", before).send().is(412);
}

#[test]
fn a_transactionid_is_used_up_exactly_if_its_change_lands() {
    let (mut server, admin) = started();
    let (ann, _) = admin.add_user("ann");
    let create = |api: &Api, body: &str| api.maximo("POST", "os/mxsr").header("transactionid", "one").body(body);
    create(&admin, r#"{"a": {}}"#).send().is(400);
    let request = create(&admin, "{}");
    let statuses = std::thread::scope(|scope| {
        [(); 6].map(|()| scope.spawn(|| request.send().status())).map(|sent| sent.join().unwrap())
    });
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 5, "{statuses:?}");
    server.restart();
    request.send().refuses(409, "made already");
    create(&ann, "{}").send().is(201);
    assert_eq!(admin.get("mxsr/$count"), 2);
}

#[test]
#[cfg(debug_assertions)]
fn a_transactionid_is_free_again_after_five_minutes() {
    let server = crate::clock::with_a_clock(Server::new(&ADAPTERS));
    let create = server.admin().maximo("POST", "os/mxsr").header("transactionid", "one");
    create.send().is(201);
    crate::clock::shift_clock(&server, 200);
    create.send().is(409);
    crate::clock::shift_clock(&server, 310);
    create.send().is(201);
}

#[test]
fn the_records_of_a_declared_type_keep_its_rules_and_get_generations() {
    let (_server, admin) = started();
    let properties = json!([{ "name": "due", "data_type": "date" }, { "name": "cost", "data_type": "integer" }]);
    admin.create("ItemType", json!({ "name": "mxasset", "is_versionable": "1", "Property": properties }));
    let href = with_meters(&admin);
    let row = text(&admin.record(&href)["assetmeter"][0]["href"]);
    let attachment = admin.attaching(&href, "a.txt", b"hi").send().is(201).location();
    let file = admin.file_of(&attachment);

    admin.maximo("PATCH", &href).json_body(&json!({ "cost": "much" })).send().refuses(400, "whole number");
    admin.maximo("PATCH", &href).json_body(&json!({ "due": "2026-03-01" })).send().is(204);
    let changed =
        admin.maximo("PATCH", &row).header("properties", "*").json_body(&json!({ "reading": 4 })).send().is(200);
    assert_eq!(changed.json(), admin.record(&row));
    let record = admin.record(&href);
    assert_eq!((&record["due"], &record["assetmeter"][0]["reading"]), (&json!("2026-03-01T00:00:00+00:00"), &json!(4)));
    assert_eq!(admin.maximo("GET", &attachment).send().is(200).body, b"hi");

    admin.maximo("DELETE", &attachment).send().is(200);
    admin.maximo("GET", &attachment).send().is(404);
    admin.reads(&file, b"hi");
    assert_eq!(each(&admin.get("mxasset")["value"], "generation"), json!([5]));
    admin.maximo("DELETE", &href).send().is(200);
}

#[test]
fn sync_makes_no_second_record_of_one_that_a_client_has_read_or_that_has_a_default_key() {
    let (_server, admin) = started();
    let site = json!([{ "name": "siteid", "data_type": "string", "default_value": "HOME" }]);
    admin.create("ItemType", json!({ "name": "mxwo", "Property": site }));
    let sync =
        |set: &str, record: Value| admin.maximo("POST", &format!("os/{set}")).overriding("SYNC").json_body(&record);
    let href = sync("mxwo", json!({ "wonum": "W" })).send().is(201).location();
    sync("mxwo", json!({ "wonum": "W" })).send().is(204);
    sync("mxwo", json!({ "href": href, "status": "NEW" })).send().is(204);
    let other = admin.add_record("mxwo", json!({ "wonum": "X", "siteid": "AWAY" }));
    sync("mxwo", json!({ "href": other, "wonum": "X" })).send().is(204);
    sync("mxwo", json!({ "href": other, "wonum": "W", "status": "WRONG" })).send().refuses(400, "cannot change");
    admin.maximo("DELETE", &other).send().is(200);
    let read = admin.record(&href);
    assert_eq!((&read["status"], admin.get("mxwo/$count")), (&json!("NEW"), json!(1)));

    admin.maximo("DELETE", &href).send().is(200);
    sync("mxwo", read).send().refuses(412, "gone");
    sync("mxwo", json!({ "wonum": "W" })).header("If-Match", "1").send().refuses(412, "gone");
    for action in ["Change", "Update", "Delete"] {
        sync("mxwo", json!({ "wonum": "W", "_action": action })).send().refuses(404, "no record");
    }
    assert_eq!(admin.get("mxwo/$count"), 0);
}

#[test]
fn the_action_change_keeps_the_rows_that_it_leaves_out() {
    let (_server, admin) = started();
    let href = with_meters(&admin);
    let change =
        json!({ "assetnum": "A1", "siteid": "S", "_action": "Change", "assetmeter": [{ "metername": "RUN" }] });
    admin.maximo("PATCH", &href).json_body(&change).send().is(204);
    admin.maximo("POST", "os/mxasset").overriding("SYNC").json_body(&change).send().is(204);
    let row = json!({ "metername": "RUN", "_action": "Delete" });
    admin.maximo("POST", &format!("{href}/assetmeter")).json_body(&row).send().refuses(400, "_action");
    assert_eq!(meters(&admin, &href), json!(["RUN", "TEMP"]));
}

#[test]
fn a_key_is_text_and_no_spelling_or_child_gets_around_it() {
    let (_server, admin) = started();
    let href = admin.add_record("mxasset", json!({ "assetnum": "A/B", "siteid": "C" }));
    let mut split = json!({ "assetnum": "A", "siteid": "B/C" });
    admin.maximo("PATCH", &href).json_body(&split).send().refuses(400, "cannot change");
    let sync = admin.maximo("POST", "os/mxasset").overriding("SYNC");
    sync.clone().json_body(&split).send().refuses(400, "exists already");
    split["_action"] = "Delete".into();
    sync.json_body(&split).send().refuses(404, "no record");

    for (set, record, status, words) in [
        ("mxasset", json!({ "assetnum": "A", "siteid": "B/C" }), 400, "exists already"),
        ("%20mxasset", json!({ "assetNum": "a/b", "SiteId": "C" }), 400, "exists already"),
        ("mxasset", json!({ "assetnum": true }), 400, "must be text"),
        ("mxasset", json!({ "assetnum": ["A"] }), 400, "must be text"),
        ("mxasset", json!({ "assetnum": "A", "siteid": 1.5 }), 400, "must be text"),
        ("mxasset", json!({ "assetnum": "A", "ASSETNUM": "B" }), 400, "twice"),
        ("mxwo", json!({ "mxasset": [{ "assetnum": "A/B", "siteid": "C" }] }), 501, "name of a set"),
        ("mxwo", json!({ "worklog": [{ "doclinks": [{ "urlname": "a", "documentdata": "" }] }] }), 501, "child row"),
    ] {
        admin.maximo("POST", &format!("os/{set}")).json_body(&record).send().refuses(status, words);
    }
    assert_eq!((admin.get("mxasset/$count"), admin.get("mxwo/$count")), (json!(1), json!(0)));
}

#[test]
fn a_field_keeps_the_spelling_that_odata_gave_it_and_an_empty_array_empties_a_list() {
    let (_server, admin) = started();
    let id = admin.create("inspection", json!({ "serialNo": "1", "tags": ["a"] }));
    let href = format!("os/inspection/{id}");
    admin.maximo("PATCH", &href).json_body(&json!({ "SERIALNO": "2", "tags": [] })).send().is(204);
    let item = admin.get(&format!("inspection('{id}')"));
    assert_eq!((&item["serialNo"], &item["tags"], item.get("serialno")), (&json!("2"), &json!([]), None));
    assert_eq!(admin.record(&format!("{href}?oslc.select=serialNo"))["serialNo"], "2");
}
