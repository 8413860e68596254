//! Generations, revisions, and the Files that each generation keeps.

use super::{column, fault, texts};
use crate::harness::*;

/// A server on which Parts are versioned at each change, and Sheets on request.
fn versioned(flags: &[&str]) -> (Server, Api) {
    let server = Server::start(flags);
    let api = server.admin();
    let state = json!({ "name": "state", "default_value": "Preliminary" });
    api.create("ItemType", json!({ "name": "Part", "is_versionable": "1", "Property": [state] }));
    api.create("ItemType", json!({ "name": "Sheet", "is_versionable": true, "manual_versioning": "1" }));
    (server, api)
}

/// Changes a Part, and returns the id that it has afterwards.
#[track_caller]
fn patch(api: &Api, id: &str, body: Value) -> String {
    api.write("PATCH", &format!("Part('{id}')"), body).is(200).json()["id"].as_str().unwrap().into()
}

fn act(api: &Api, id: &str, action: &str) -> Message {
    let method = if action == "purge" { "DELETE" } else { "PATCH" };
    api.write(method, &format!("Part('{id}')"), json!({ "@aras.action": action }))
}

#[track_caller]
fn release(api: &Api, id: &str) {
    api.aml(&format!(r#"<Item type="Part" action="promoteItem" id="{id}"><state>Released</state></Item>"#)).succeeds();
}

/// One property of each generation of a Part, oldest first.
#[track_caller]
fn history(api: &Api, first: &str, name: &str) -> Value {
    column(api, &format!("Part?$filter=config_id eq '{first}' and generation ge 1&$orderby=generation"), name)
}

#[track_caller]
fn targets(api: &Api, part: &str) -> Value {
    column(api, &format!("Part('{part}')/Part_BOM?$select=related_id"), "related_id@aras.id")
}

#[test]
fn each_edit_makes_a_generation_and_queries_give_the_current_one() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({ "item_number": "P-1", "cost": 1, "generation": 9, "major_rev": "X" }));
    let reply = api.write("PATCH", &format!("Part('{first}')"), json!({ "cost": 2, "config_id": new_id() })).is(200);
    let second = reply.json()["id"].as_str().unwrap().to_string();
    assert!(second != first && reply.get("Location").unwrap().contains(&second));
    api.write("PUT", &format!("Part('{second}')/generation"), json!({ "value": 5 })).is(400);
    api.write("PUT", &format!("Part('{second}')/cost"), json!({ "value": 3 })).is(200);

    for (name, values) in [
        ("generation", json!([1, 2, 3])),
        ("cost", json!([1, 2, 3])),
        ("is_current", json!(["0", "0", "1"])),
        ("is_released", json!(["0", "0", "0"])),
        ("major_rev", json!(["A", "A", "A"])),
        ("config_id", json!([first, first, first])),
    ] {
        assert_eq!(history(&api, &first, name), values, "{name}");
    }
    for (filter, costs) in [
        ("item_number eq 'P-1'".into(), json!([3])),
        ("cost eq 1".into(), json!([])),
        (format!("config_id eq '{first}'"), json!([3])),
        (format!("id eq '{first}' or item_number eq 'P-1'"), json!([1, 3])),
        (format!("id ne '{first}'"), json!([3])),
        ("generation eq 2".into(), json!([2])),
        ("is_current eq '0'".into(), json!([1, 2])),
    ] {
        assert_eq!(column(&api, &format!("Part?$filter={filter}"), "cost"), costs, "{filter}");
    }
    assert_eq!((api.get("Part/$count"), &api.get(&format!("Part('{first}')"))["cost"]), (json!(1), &json!(1)));

    let costs = |rest: String| texts(&api.aml(&format!(r#"<Item type="Part" {rest}</Item>"#)), "cost").concat();
    assert_eq!(costs(format!(r#"action="getItemAllVersions" id="{second}">"#)), "123");
    assert_eq!(costs(format!(r#"action="get" idlist="{first},{second}">"#)), "12");
    assert_eq!(costs(r#"action="get"><generation>*</generation>"#.into()), "123");
    assert_eq!(costs(r#"action="get"><is_current>1</is_current>"#.into()), "3");
}

#[test]
fn an_old_generation_and_its_rows_never_change() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({ "Part_BOM": [{ "quantity": 1, "Remark": [{ "text": "kept" }] }] }));
    let whole = |id: &str| api.get(&format!("Part('{id}')?$expand=Part_BOM($expand=Remark)"))["Part_BOM"].take();
    let before = whole(&first);
    let row = before[0]["id"].as_str().unwrap();
    let second = patch(&api, &first, json!({ "Part_BOM": [{ "id": row, "quantity": 2, "source_id": first }] }));
    assert_eq!((&whole(&second)[0]["quantity"], &whole(&second)[0]["Remark"][0]["text"]), (&json!(2), &json!("kept")));

    for refused in [
        api.write("PATCH", &format!("Part('{first}')"), json!({})),
        act(&api, &first, "lock"),
        act(&api, &first, "version"),
        api.write("POST", &format!("Part('{first}')/Part_BOM"), json!({})),
        api.write("POST", "Part_BOM", json!({ "source_id": first })),
        api.write("PATCH", &format!("Part_BOM('{row}')"), json!({ "quantity": 5 })),
        api.odata("DELETE", &format!("Part_BOM('{row}')")).send(),
    ] {
        refused.fails(409, "conflict").says(&second);
    }
    let copy = whole(&second)[0]["id"].as_str().unwrap().to_string();
    let rows = format!(r#"<Relationships><Item type="Part BOM" action="delete" idlist="{copy}"/></Relationships>"#);
    api.aml(&format!(r#"<Item type="Part" action="edit" id="{second}">{rows}</Item>"#)).succeeds();
    assert_eq!(column(&api, "Part?$expand=Part_BOM", "Part_BOM"), json!([[]]));
    assert_eq!((whole(&first), whole(&second).as_array().unwrap().len()), (before, 1));
}

#[test]
fn update_needs_the_lock_and_makes_one_generation_under_it() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({}));
    act(&api, &first, "update").fails(409, "conflict").says("lock");
    act(&api, &first, "lock").is(200);
    let update = |id: &str, cost: u32| patch(&api, id, json!({ "@aras.action": "update", "cost": cost }));
    let in_place = format!(r#"<Item type="Part" action="update" id="{first}" version="0"><cost>1</cost></Item>"#);
    api.aml(&in_place).succeeds();
    let second = update(&first, 2);
    assert_eq!(update(&second, 3), second);
    assert_eq!(column(&api, "Part?$filter=generation gt 0 and locked_by_id ne null", "id"), json!([second]));
    act(&api, &second, "purge").fails(409, "conflict").says("locked");
    api.odata("DELETE", &format!("Part('{second}')")).send().fails(409, "conflict");

    act(&api, &second, "unlock").is(200);
    act(&api, &second, "lock").is(200);
    let third = update(&second, 4);
    patch(&api, &third, json!({ "cost": 5 }));
    assert_eq!(history(&api, &first, "cost"), json!(["1", 3, 4, 5]));
    assert_eq!(api.get("Part/$count?$filter=locked_by_id ne null"), 0);
}

#[test]
fn a_type_may_be_versioned_only_on_request() {
    let (_server, api) = versioned(&[]);
    let id = api.create("Sheet", json!({}));
    let sheet = format!("Sheet('{id}')");
    assert_eq!(api.write("PATCH", &sheet, json!({ "name": "a" })).json()["id"], id);
    api.create(&format!("{sheet}/Remark"), json!({}));
    let next = api.write("POST", &sheet, json!({ "@aras.action": "version", "name": "b" })).is(200).json();
    assert_eq!((&next["generation"], &next["name"], &api.get(&sheet)["name"]), (&json!(2), &json!("b"), &json!("a")));
}

#[test]
fn a_row_that_is_posted_under_its_source_makes_a_generation_and_one_posted_alone_does_not() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({}));
    api.create("Part_CAD", json!({ "source_id@odata.bind": format!("Part('{first}')"), "related_id": {} }));
    assert_eq!(history(&api, &first, "generation"), json!([1]));
    let under = api.write("POST", &format!("Part('{first}')/Part_CAD"), json!({ "related_id": {} })).is(201);
    let second = history(&api, &first, "id")[1].as_str().unwrap().to_string();
    assert!(under.get("Location").unwrap().ends_with(&format!("Part('{second}')")));
    assert_eq!([&first, &second].map(|id| api.get(&format!("Part('{id}')/Part_CAD/$count"))), [1, 2]);

    // A change set cannot know the ids that it makes.
    let add = |path: &str| part(&format!("POST {path}/Part_CAD"), json!({}));
    let address = format!("Part('{second}')");
    let note = part("POST Note", json!({ "about@odata.bind": "$1" }));
    let set = [part(&format!("PATCH {address}"), json!({})), add("$1"), add("$1"), add(&address), note];
    api.odata("POST", "$batch").batch(&[change_set(&set)]).send().says("Content-ID: 5");
    assert_eq!(column(&api, "Part?$expand=Part_CAD($count=true)", "Part_CAD@odata.count"), json!([5]));
    assert_eq!(column(&api, "Note?$select=about", "about@aras.id"), column(&api, "Part", "id"));
}

#[test]
fn the_revision_advances_only_when_a_released_item_changes() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({}));
    let promote = api.request("POST", "/Server/InnovatorServer.aspx").header("SOAPAction", "PromoteItem");
    promote
        .body(envelope(&format!(r#"<Item type="Part" id="{first}"><state>In Review</state></Item>"#)))
        .send()
        .succeeds();
    let second = patch(&api, &first, json!({}));
    release(&api, &second);
    let released = api.get(&format!("Part('{second}')"));
    assert_eq!(released["current_state@aras.name"], "Released");
    let third = patch(&api, &second, released);
    patch(&api, &third, json!({}));
    assert_eq!(history(&api, &first, "major_rev"), json!(["A", "A", "B", "B"]));
    assert_eq!(history(&api, &first, "is_released"), json!(["0", "1", "0", "0"]));
    assert_eq!(history(&api, &first, "state"), json!(["In Review", "Released", "Preliminary", "Preliminary"]));
    assert!(fault(&api.aml(r#"<Item type="Part" action="promoteItem" where="major_rev='B'"/>"#)).contains("state"));
}

#[test]
fn purge_removes_one_generation_and_delete_removes_all() {
    let (_server, api) = versioned(&[]);
    let mut ids = vec![api.create("Part", json!({ "Part_CAD": [{}] }))];
    (0..3).for_each(|index| ids.push(patch(&api, &ids[index], json!({}))));
    let assembly = api.create("Part", json!({ "Part_BOM": [{ "related_id": ids[3] }] }));
    act(&api, &ids[0], "purge").is(204);
    api.aml(&format!(r#"<Item type="Part" action="purge" id="{}"/>"#, ids[3])).succeeds();
    assert_eq!(history(&api, &ids[0], "id"), json!(ids[1..3]));
    assert_eq!((history(&api, &ids[0], "is_current"), targets(&api, &assembly)), (json!(["0", "1"]), json!([ids[2]])));
    api.write("POST", "Part", json!({ "id": ids[0] })).fails(409, "conflict");

    api.odata("DELETE", &format!("Part('{}')", ids[1])).send().is(204);
    assert_eq!((history(&api, &ids[0], "id"), api.get("Part_CAD/$count")), (json!([]), json!(0)));
    act(&api, &assembly, "purge").is(204);
    assert_eq!(api.get("Part/$count?$filter=generation gt 0"), 0);
}

#[test]
fn a_row_floats_unless_it_is_fixed_or_its_source_is_old_or_released() {
    let (_server, api) = versioned(&[]);
    let a = api.create("Part", json!({}));
    let rows = json!([{ "related_id": a }, { "related_id": a, "behavior": "fixed" }, { "related_id": a, "behavior": "hard_float" }]);
    let old = api.create("Part", json!({ "Part_BOM": rows }));
    let released = patch(&api, &old, json!({}));
    let b = patch(&api, &a, json!({}));
    release(&api, &released);
    let c = patch(&api, &b, json!({}));
    assert_eq!([targets(&api, &old), targets(&api, &released)], [json!([a, a, a]), json!([b, a, c])]);

    let revised = patch(&api, &released, json!({ "Part_BOM": [{ "related_id": a }] }));
    assert_eq!(targets(&api, &revised), json!([c, a, c, c]));
    api.odata("DELETE", &format!("Part('{c}')")).send().fails(409, "conflict").says("in use by a generation");
    let expanded = format!("Part('{old}')/Part_BOM?$top=1&$expand=related_id($filter=major_rev eq 'A')");
    assert_eq!(column(&api, &expanded, "related_id")[0]["id"], a);
}

#[test]
fn every_generation_keeps_its_files_for_as_long_as_it_exists() {
    let (mut server, admin) = versioned(&["--trash-ttl", "0"]);
    let (ann, bob) = (admin.add_user("ann").0, admin.add_user("bob").0);
    let (native, attached) = (ann.upload(b"first model"), ann.upload(b"first manual"));
    let first = ann.create("Part", json!({ "native_file": native, "Part_File": [{ "related_id": attached }] }));
    let row = column(&ann, "Part_File", "id")[0].clone();

    let (transaction, replacement) = ann.stage(b"second model");
    let file = json!({ "id": replacement, "filename": "b.stp" });
    let change = json!({ "native_file": file, "Part_File": [{ "id": row, "@aras.action": "delete" }] });
    let commit = ann.bare_commit(&transaction).batch(&[part(&format!("PATCH Part('{first}')"), change)]);
    assert_eq!(commit.send().succeeds().text(), commit.send().text());
    assert_eq!(history(&ann, &first, "generation"), json!([1, 2]));

    for file in [&native, &attached, &replacement] {
        for api in [&ann, &admin] {
            api.odata("DELETE", &format!("File('{file}')")).send().fails(409, "conflict").says("generation");
        }
    }
    server.run(&["check", "--repair"]).ok();
    server.restart();
    bob.reads(&native, b"first model");
    bob.reads(&attached, b"first manual");

    act(&bob, &first, "purge").is(403);
    act(&ann, &first, "purge").is(204);
    bob.download(&native).send().is(404);
    ann.delete_file(&native);
    bob.reads(&replacement, b"second model");
}

#[test]
fn all_generations_share_their_creator_and_their_permission() {
    let (_server, admin) = versioned(&[]);
    let ((ann, ann_id), (bob, bob_id)) = (admin.add_user("ann"), admin.add_user("bob"));
    let (native, attached) = (ann.upload(b"model"), ann.upload(b"manual"));
    let first = ann.create(
        "Part",
        json!({ "native_file": native, "owned_by_id": bob_id, "Part_File": [{ "related_id": attached }] }),
    );
    let second = patch(&admin, &first, json!({ "native_file": null }));
    let only_ann = admin
        .create("Permission", json!({ "Access": [{ "related_id": ann_id, "can_get": true, "can_update": true }] }));

    let row = column(&ann, &format!("Part('{second}')/Part_File"), "id")[0].as_str().unwrap().to_string();
    ann.write("PATCH", &format!("Part_File('{row}')"), json!({ "permission_id": only_ann })).is(200);
    bob.download(&attached).send().is(404);
    bob.reads(&native, b"model");
    patch(&ann, &second, json!({ "permission_id": only_ann }));
    bob.download(&native).send().is(404);
    assert_eq!(history(&bob, &first, "id"), json!([]));
    admin.odata("DELETE", &format!("User('{bob_id}')")).send().is(204);
}

#[test]
fn items_outlast_their_type_getting_versions_and_losing_them() {
    let server = Server::start(&[]);
    let api = server.admin();
    let first = api.create("Part", json!({ "generation": 7, "major_rev": "C" }));
    let item_type = api.create("ItemType", json!({ "name": "Part", "is_versionable": "1" }));
    let second = patch(&api, &first, json!({}));
    api.odata("DELETE", &format!("ItemType('{item_type}')")).send().is(204);
    assert_eq!(patch(&api, &second, json!({ "name": "in place" })), second);
    assert_eq!(
        [history(&api, &first, "generation"), history(&api, &first, "major_rev")],
        [json!([7, 8]), json!(["C", "C"])]
    );
    assert_eq!(api.get("Part/$count"), 1);
}

#[test]
fn of_edits_that_race_for_one_generation_exactly_one_wins() {
    let (_server, api) = versioned(&[]);
    let first = api.create("Part", json!({}));
    let edit = api.odata("PATCH", &format!("Part('{first}')")).json_body(&json!({}));
    let sent: Vec<_> = (0..20).map(|_| edit.start(edit.body.len()).unwrap()).collect();
    let statuses: Vec<_> = sent.into_iter().map(|stream| edit.finish(stream, edit.body.len()).status()).collect();
    assert_eq!(statuses.iter().filter(|status| **status == 409).count(), 19, "{statuses:?}");
    assert_eq!(history(&api, &first, "generation"), json!([1, 2]));
}

#[test]
fn opening_a_row_does_not_open_the_file_that_only_its_old_copy_holds() {
    let (_server, admin) = versioned(&["--unattached-files", "creator"]);
    let (bob, closed) = (admin.add_user("bob").0, admin.create("Permission", json!({})));
    let (secret, public, row) = (admin.upload(b"secret"), admin.upload(b"public"), new_id());
    let part =
        admin.create("Part", json!({ "Part_File": [{ "id": row, "related_id": secret, "permission_id": closed }] }));
    patch(&admin, &part, json!({ "Part_File": [{ "id": row, "related_id": public, "permission_id": null }] }));
    bob.reads(&public, b"public");
    bob.download(&secret).send().is(404);
}

#[test]
fn an_admin_can_remove_generations_that_keep_each_other() {
    let (_server, admin) = versioned(&[]);
    let ann = admin.add_user("ann").0;
    let (a, c) = (ann.create("Part", json!({})), ann.create("Part", json!({})));
    let b = ann.create("Part", json!({ "Part_BOM": [{ "related_id": a }, { "related_id": c }] }));
    ann.create("Part_BOM", json!({ "source_id": a, "related_id": b }));
    [&a, &b].into_iter().for_each(|id| release(&ann, id));
    act(&ann, &a, "purge").is(409);
    act(&admin, &c, "purge").is(409);
    for id in [&a, &b, &c] {
        act(&admin, id, "purge").is(204);
    }
    assert_eq!(admin.get("Part/$count"), 0);
}

#[test]
fn an_edit_moves_no_item_to_another_page() {
    let (_server, api) = versioned(&[]);
    let names = ["a", "b", "c", "d", "e", "f", "g"];
    names.iter().for_each(|name| drop(api.create("Part", json!({ "name": name, "same": 1 }))));
    for query in ["Part", "Part?$orderby=name", "Part?$orderby=same", "Part?$filter=is_current ne '0'"] {
        let (mut next, mut seen) = (Some(query.to_string()), Vec::new());
        while let Some(path) = next.filter(|_| seen.len() < 20) {
            let page = api.odata("GET", &path).header("Prefer", "odata.maxpagesize=2").send().is(200).json();
            seen.extend(page["value"].as_array().unwrap().iter().map(|part| part["name"].clone()));
            next = page["@odata.nextLink"].as_str().map(|link| link.split_once("/odata/").unwrap().1.into());
            api.aml(r#"<Item type="Part" action="edit" where="name in ('a', 'c', 'f')"/>"#).succeeds();
        }
        assert_eq!(json!(seen), json!(names), "{query}");
    }
    assert_eq!(texts(&api.aml(r#"<Item type="Part" action="get" page="1" pagesize="3"/>"#), "name"), ["a", "b", "c"]);
}

#[test]
fn within_a_change_set_an_id_follows_its_item_and_new_rows_share_one_generation() {
    let (_server, api) = versioned(&[]);
    let [id, changed, removed] = [new_id(), new_id(), new_id()];
    api.create("Part", json!({ "id": id, "Row": [{ "id": changed }, { "id": removed }] }));
    let mut changes = vec![part(&format!("POST Part('{id}')/Row"), "{}"); 3];
    changes.extend([
        part("POST Row", json!({ "source_id@odata.bind": format!("Part('{id}')") })),
        part(&format!("PATCH Part('{id}')/Row('{changed}')"), json!({ "text": "new" })),
        part(&format!("DELETE Part('{id}')/Row/$ref?$id=Row('{removed}')"), ""),
        part("POST Note", json!({ "part_id": id })),
    ]);
    assert!(!api.odata("POST", "$batch").batch(&[change_set(&changes)]).send().text().contains("HTTP/1.1 4"));
    let ids = history(&api, &id, "id");
    let [_, current] = &ids.as_array().unwrap()[..] else { panic!("{ids}") };
    let rows = |id: &str| column(&api, &format!("Part('{id}')/Row"), "text");
    assert_eq!(
        (rows(&id), rows(current.as_str().unwrap())),
        (json!([null, null]), json!(["new", null, null, null, null]))
    );
    assert_eq!(&column(&api, "Note?$select=part_id", "part_id@aras.id")[0], current);

    api.aml(r#"<Item type="Row" action="delete" where="text is null"/>"#).succeeds();
    assert_eq!((rows(&id), rows(current.as_str().unwrap())), (json!([null, null]), json!(["new"])));
    let nested = json!({ "name": "outer", "alt_id": { "@odata.type": "#Part", "id": current, "note": "inner" } });
    api.write("PATCH", &format!("Part('{}')", current.as_str().unwrap()), nested).is(400).says("a second time");
}

#[test]
fn an_assembly_that_is_sent_back_changes_only_the_parts_that_differ() {
    let (_server, api) = versioned(&[]);
    let (screw, nut) = (api.create("Part", json!({ "cost": 1.5, "Row": [{}] })), api.create("Part", json!({})));
    release(&api, &screw);
    let top = api.create("Part", json!({ "Part_BOM": [{ "related_id": screw }, { "related_id": nut }] }));
    let mut read = api.get(&format!("Part('{top}')?$expand=Part_BOM($expand=related_id($expand=Row))"));
    read["Part_BOM"][1]["related_id"]["name"] = json!("nut");
    patch(&api, &top, read);
    assert_eq!([&screw, &nut].map(|id| history(&api, id, "generation")), [json!([1]), json!([1, 2])]);
}

#[test]
fn the_rows_of_a_released_item_change_only_with_its_revision() {
    let (_server, api) = versioned(&[]);
    let row = new_id();
    let id = api.create("Part", json!({ "Row": [{ "id": row }] }));
    release(&api, &id);
    api.write("POST", "Row", json!({ "source_id": id })).is(409).says("released");
    api.write("PATCH", &format!("Row('{row}')"), json!({ "a": 1 })).is(409);
    api.odata("DELETE", &format!("Row('{row}')")).send().is(409);
    api.write("PATCH", &format!("Row('{row}')"), json!({ "permission_id": api.create("Permission", json!({})) }))
        .is(200);
    api.create(&format!("Part('{id}')/Row"), json!({}));
    assert_eq!(history(&api, &id, "major_rev"), json!(["A", "B"]));
}

#[test]
fn a_fixed_row_keeps_its_generation_and_only_a_declared_link_catches_up() {
    let (_server, api) = versioned(&[]);
    let link = json!({ "name": "latest_id", "data_type": "item", "item_behavior": "float" });
    api.create("ItemType", json!({ "name": "Note", "Property": [link] }));
    let first = api.create("Part", json!({}));
    let row = |behavior: &str| json!({ "Part_BOM": [{ "related_id": first, "behavior": behavior }] });
    api.write("POST", "Part", row("fix")).is(400).says("hard_fixed");
    api.create("Part", row("fixed"));
    let second = patch(&api, &first, json!({}));
    act(&api, &first, "purge").is(409).says("fixed");

    let note = api.create("Note", json!({ "latest_id": first, "baseline_id": first }));
    let note = api.get(&format!("Note('{note}')?$select=*"));
    assert_eq!((&note["latest_id@aras.id"], &note["baseline_id@aras.id"]), (&json!(second), &json!(first)));
}

#[test]
fn following_an_id_moves_no_fixed_row_and_loses_no_change() {
    let (_server, api) = versioned(&[]);
    let (child, row) = (api.create("Part", json!({ "name": "old", "Row": [{}] })), new_id());
    let top = api.create("Part", json!({ "Part_BOM": [{ "id": row, "related_id": child, "behavior": "fixed" }] }));
    let changes = [
        part(&format!("PATCH Part('{child}')"), json!({ "name": "new", "previous_id": child })),
        part(&format!("PATCH Part_BOM('{row}')"), json!({ "related_id": child, "quantity": 2 })),
    ];
    api.odata("POST", "$batch").batch(&[change_set(&changes)]).send().says("quantity");
    assert_eq!(targets(&api, &top), json!([child]));
    assert_eq!(column(&api, "Part?$filter=name eq 'new'&$select=previous_id", "previous_id@aras.id"), json!([child]));

    let second = history(&api, &child, "id")[1].as_str().unwrap().to_string();
    let note = format!("Note('{}')", api.create("Note", json!({ "part_id": second })));
    let stale = api.get(&format!("{note}?$expand=part_id"));
    let edit = format!(r#"<Item type="Part" action="edit" id="{second}"/>"#);
    api.aml(&format!(r#"<AML>{edit}<Item type="Row" action="delete" where="source_id = '{second}'"/></AML>"#))
        .succeeds();
    api.write("PATCH", &note, stale).is(200);
    let third = api.get(&format!("{note}/part_id?$expand=Row"));
    assert_eq!((&third["generation"], &third["Row"]), (&json!(3), &json!([])));

    let changes = [
        part(&format!("PATCH {note}/part_id"), json!({ "name": "newer" })),
        part(&format!("PATCH {note}"), json!({ "part_id": { "id": third["id"], "name": "new" } })),
    ];
    api.odata("POST", "$batch").batch(&[change_set(&changes)]).send().is(200);
    assert_eq!(history(&api, &child, "name"), json!(["old", "new", "new", "newer", "new"]));
}
