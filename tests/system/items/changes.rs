use super::column;
use crate::harness::*;

#[test]
fn create_answers_as_the_client_prefers() {
    let server = Server::start(&[]);
    let api = server.admin();
    let created = api.odata("POST", "Part").body(r#"{"item_number": "P-1", "tags": ["a", "b"]}"#).send().is(201);
    let id = created.json()["id"].as_str().unwrap().to_string();
    assert_eq!(
        (created.get("Location").unwrap(), &created.json()["tags"]),
        (&*format!("{}/Server/odata/Part('{id}')", server.url), &json!(["a", "b"]))
    );
    let minimal = api.odata("POST", "Part").json_body(&json!({})).header("Prefer", "return=minimal").send().is(204);
    assert!(minimal.body.is_empty() && minimal.get("Location").is_some());
    api.write("POST", "Part", json!({ "id": id })).fails(409, "conflict");
    assert_eq!(
        api.write("POST", "Part", json!({ "id": id, "item_number": "other", "@aras.action": "create" })).is(200).json()
            ["item_number"],
        "P-1"
    );
    api.odata("POST", "Part").body("{\"a\": 1,}").send().fails(400, "bad_request").says("line 1 column");
}

#[test]
fn items_and_rows_are_linked_in_each_documented_way() {
    let server = Server::start(&[]);
    let api = server.admin();
    let action = api.create("Action", json!({ "method": { "name": "deep" } }));
    assert_eq!(api.get(&format!("Action('{action}')/method"))["id"], column(&api, "Method", "id")[0]);
    let cad =
        json!(format!("{}/Server/odata/CAD('{}')", server.url, api.create("CAD", json!({ "item_number": "bound" }))));
    let part = format!(
        "Part('{}')",
        api.create(
            "Part",
            json!({ "Part_CAD": [{ "related_id": { "item_number": "deep" } }, { "related_id@odata.bind": cad }] })
        )
    );
    let under = api
        .odata("POST", &format!("{part}/Part_CAD"))
        .json_body(&json!({ "related_id@odata.bind": cad }))
        .header("Prefer", "return=minimal");
    assert!(under.send().is(204).get("Location").unwrap().ends_with(&part));
    api.create("Part CAD", json!({ "source_id@odata.bind": part, "related_id": { "item_number": "alone" } }));
    assert_eq!(
        column(&api, &format!("{part}/Part_CAD?$select=related_id"), "related_id@aras.keyed_name"),
        json!(["deep", "bound", "bound", "alone"])
    );
    assert_eq!(api.get("CAD/$count"), 3);
    api.write(
        "POST",
        "Part",
        json!({ "Part_CAD": [{ "related_id": {} }, { "related_id@odata.bind": format!("CAD('{}')", new_id()) }] }),
    )
    .is(404);
    assert_eq!((api.get("CAD/$count"), api.get("Part/$count")), (json!(3), json!(1)));
}

#[test]
fn patch_put_and_upsert_change_one_item() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (part, user) = (format!("Part('{}')", new_id()), api.add_user("owner").1);
    api.write("PATCH", &part, json!({ "name": "first" })).fails(404, "not_found");
    api.odata("PATCH", &part).json_body(&json!({ "name": "first", "cost": 1 })).header("If-Match", "*").send().is(200);
    for (method, action) in [("PATCH", "edit"), ("POST", "update"), ("PATCH", "merge")] {
        let changed = api.write(method, &part, json!({ "@aras.action": action, "name": action })).is(200).json();
        assert_eq!((&changed["name"], &changed["cost"]), (&json!(action), &json!(1)));
    }
    assert!(
        api.write("PUT", &format!("{part}/name"), json!({ "value": "put" }))
            .is(200)
            .get("Location")
            .unwrap()
            .ends_with("/name")
    );
    assert_eq!(api.get(&part)["name"], "put");
    api.odata("PUT", &format!("{part}/name/$value"))
        .body("raw \"text\"")
        .header("Prefer", "return=minimal")
        .send()
        .is(204);
    assert_eq!(api.get(&part)["name"], "raw \"text\"");
    api.write(
        "PUT",
        &format!("{part}/owned_by_id/$ref"),
        json!({ "@odata.id": format!("{}/Server/odata/User('{user}')", server.url) }),
    )
    .is(204);
    assert_eq!(api.get(&format!("{part}/owned_by_id"))["id"], user);
    api.odata("DELETE", &format!("{part}/owned_by_id/$ref")).send().is(204);
    api.odata("GET", &format!("{part}/owned_by_id")).send().is(204);
    api.write("PATCH", &part, json!({ "id": new_id() })).is(400);
    api.write("PATCH", "Part", json!({})).is(405);
}

#[test]
fn delete_takes_rows_and_links_with_it_and_always_succeeds() {
    let server = Server::start(&[]);
    let api = server.admin();
    let part = format!(
        "Part('{}')",
        api.create("Part", json!({ "Part_CAD": [{ "related_id": {} }, { "related_id": {} }, { "related_id": {} }] }))
    );
    let (rows, cads) = (column(&api, "Part_CAD", "id"), column(&api, "CAD", "id"));
    api.odata("DELETE", &format!("{part}/Part_CAD/$ref?$id=Part_CAD('{}')", rows[0].as_str().unwrap())).send().is(204);
    api.odata("DELETE", &format!("CAD('{}')", cads[1].as_str().unwrap())).send().is(204);
    assert_eq!(column(&api, "Part_CAD", "id"), json!([rows[2]]));
    api.write("DELETE", &part, json!({ "@aras.action": "purge" })).is(204);
    api.odata("DELETE", &part).send().is(204);
    assert_eq!(
        (api.get("Part/$count"), api.get("Part_CAD/$count"), api.get("CAD/$count")),
        (json!(0), json!(0), json!(2))
    );
}

#[test]
fn a_lock_keeps_others_out_until_it_is_lifted() {
    let server = Server::start(&[]);
    let (admin, (user, user_id)) = (server.admin(), server.admin().add_user("designer"));
    let part = format!("Part('{}')", user.create("Part", json!({})));
    user.write("PATCH", &part, json!({ "@aras.action": "lock" })).is(200);
    assert_eq!(admin.get(&format!("{part}/locked_by_id"))["id"], user_id);
    admin.write("PATCH", &part, json!({ "name": "x" })).fails(409, "conflict");
    user.write("PATCH", &part, json!({ "name": "mine" })).is(200);
    admin.write("PATCH", &part, json!({ "@aras.action": "unlock" })).is(200);
    admin.write("PATCH", &part, json!({ "name": "x" })).is(200);
}

#[test]
fn a_file_is_read_and_deleted_never_changed() {
    let server = Server::start(&[]);
    let api = server.admin();
    let id = api.upload(b"solid");
    let (file, row) =
        (format!("File('{id}')"), format!("Located('{}')", column(&api, "Located", "id")[0].as_str().unwrap()));
    api.write("PATCH", &file, json!({ "filename": "x" })).is(403);
    api.write("PUT", &format!("{file}/file_size"), json!({ "value": 1 })).is(403);
    api.write(
        "POST",
        "Part",
        json!({ "native_file": { "@odata.type": "#File", "id": id, "@aras.action": "edit", "file_size": 1 } }),
    )
    .is(403);
    api.write("PATCH", &row, json!({ "file_version": 2 })).is(403);
    api.odata("DELETE", &row).send().is(403);
    api.odata("DELETE", &format!("Vault('{VAULT_ID}')")).send().is(409);
    api.reads(&id, b"solid");
}

#[test]
fn a_change_with_a_stale_etag_is_refused() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (owner, id) = (api.add_user("owner").1, api.create("Part", json!({ "name": "first" })));
    let part = format!("Part('{id}')");
    let tag_now = || api.odata("GET", &format!("{part}?$select=id")).send().get("ETag").unwrap().to_string();
    let patch = |tag: &str, body: Value| api.odata("PATCH", &part).json_body(&body).header("If-Match", tag).send();
    let stale = tag_now();
    let changed = patch(&stale, json!({ "name": "second" })).is(200);
    assert_eq!(changed.get("ETag").unwrap(), tag_now());

    let rename = json!({ "name": "lost update" });
    patch(&stale, rename.clone()).fails(412, "precondition_failed");
    for change in [
        api.odata("DELETE", &part),
        api.odata("GET", &part),
        api.odata("PUT", &format!("{part}/name")).json_body(&json!({ "value": "lost update" })),
        api.odata("DELETE", &format!("{part}/name")),
        api.odata("POST", &format!("{part}/Part_CAD")).json_body(&json!({})),
        api.odata("PATCH", &format!("Part('{}')", new_id())).json_body(&rename),
    ] {
        change.header("If-Match", &stale).send().fails(412, "precondition_failed");
    }
    api.odata("PATCH", &part).json_body(&rename).header("If-None-Match", "*").send().fails(412, "precondition_failed");

    let merge = api.odata("POST", "Part").json_body(&json!({ "id": id, "@aras.action": "merge", "name": "second" }));
    merge.clone().header("If-None-Match", "*").send().fails(412, "precondition_failed");
    merge.header("If-Match", tag_now()).send().is(200);
    for (query, status) in [("", 304), ("?$expand=Part_CAD", 200)] {
        api.odata("GET", &format!("{part}{query}")).header("If-None-Match", tag_now()).send().is(status);
    }

    // Inside a commit, it undoes the File too.
    let (transaction, file) = api.stage(b"solid");
    let edit = crate::harness::part(&format!("PATCH {part}"), &rename)
        .replace("Content-Type: application/json", &format!("If-Match: {stale}"));
    let add = crate::harness::part("POST File", json!({ "id": file, "filename": "a.stp" }));
    api.bare_commit(&transaction).batch(&[change_set(&[add, edit])]).send().fails(412, "precondition_failed");
    assert!(!api.has_file(&file));
    assert_eq!(api.get(&part)["name"], "second");

    let before_link = tag_now();
    patch(&format!("\"other\", {before_link}"), json!({ "owned_by_id@odata.bind": format!("User('{owner}')") }))
        .is(200);
    assert_ne!(tag_now(), before_link);
    api.odata("DELETE", &part).header("If-Match", tag_now()).send().is(204);
}
