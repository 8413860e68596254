//! How the objects and models of ARIS follow the access of their folders.

use super::aris_items::{children, find, sorted};
use super::started;
use crate::harness::*;

fn patch(api: &Api, guid: &str, change: Value) -> Message {
    api.write("PATCH", &format!("ARIS_Object('{}')", id_of(guid)), change)
}

fn objects(api: &Api) -> String {
    sorted(&find(api, &[("kind", "OBJECT")]).items())
}

#[test]
fn what_is_in_a_group_has_and_follows_the_folders_access() {
    let (_server, admin) = started();
    let [ann, bob] = ["ann", "bob"].map(|login| admin.add_user(login).0);
    let top = ann.add_named("groups", MAIN_GROUP, "Top");
    let inner = ann.add_named("groups", &top, "Inner");
    let binary = json!([{ "type": 1, "value": "early" }, { "type": 5, "binary": true, "value": "aGk=" }]);
    let early = ann.add_to_group("objects", &inner, binary);
    let file =
        text(&ann.aris("GET", "objects", &format!("/{early}?attributes=5")).send().item()["attributes"][0]["file_id"]);
    let seen_by_bob =
        || sorted(&[find(&bob, &[("kind", "OBJECT")]).items(), find(&bob, &[("kind", "MODEL")]).items()].concat());
    assert_eq!(seen_by_bob(), "early");

    ann.grant("/Top", &[]);
    ann.add_named("objects", &inner, "late");
    ann.add_model(json!({ "name": "flow", "group_id": id_of(&top) }));
    let moved = ann.add_named("objects", MAIN_GROUP, "moved");
    ann.write("PATCH", &format!("ARIS_Object('{}')", id_of(&moved)), json!({ "group_id": id_of(&top) })).is(200);
    assert_eq!(
        (seen_by_bob(), children(&bob, MAIN_GROUP, "recursive=true&withobjects=true")),
        (String::new(), String::new())
    );
    bob.download(&file).send().is(404);
    let add = || bob.aris("POST", "objects", &format!("?parent={inner}")).body(r#"{"type":1}"#).send();
    add().refuses(404, "no group");

    ann.grant("/Top", &[("bob", "read")]);
    assert_eq!(seen_by_bob(), "early flow late moved");
    bob.reads(&file, b"hi");
    add().refuses(403, "may not write");
    bob.write("POST", "ARIS_Model", json!({ "group_id": id_of(&top) })).is(403);
    bob.aris("DELETE", "objects", &format!("/{early}")).send().is(403);
    ann.grant("/Top", &[("bob", "write")]);
    add().item();
    bob.aris("DELETE", "objects", &format!("/{early}")).send().items();
}

#[test]
fn an_object_keeps_a_permission_of_its_own_and_inherits_again_once_that_is_cleared() {
    let (_server, admin) = started();
    let [ann, bob] = ["ann", "bob"].map(|login| admin.add_user(login).0);
    let top = ann.add_named("groups", MAIN_GROUP, "Top");
    ann.grant("/Top", &[("bob", "read")]);
    let [own, moved] = ["own", "moved"].map(|name| ann.add_named("objects", &top, name));
    let hidden = admin.create("Permission", json!({}));
    patch(&admin, &own, json!({ "permission_id": hidden })).is(200);
    ann.grant("/Top", &[("bob", "write")]);
    assert_eq!(objects(&bob), "moved");

    ann.grant("/Top", &[]);
    patch(&admin, &own, json!({ "permission_id": null })).is(200);
    assert_eq!((objects(&bob), objects(&ann)), (String::new(), "moved own".into()));
    patch(&ann, &moved, json!({ "group_id": null })).is(200);
    assert_eq!(children(&bob, MAIN_GROUP, "withobjects=true"), "moved");
    ann.grant("/Top", &[("bob", "read")]);
    assert_eq!(objects(&bob), "moved own");
    assert!(!ann.get(&format!("ARIS_Object('{}')", id_of(&own))).to_string().contains("inherits"));
}

#[test]
fn every_generation_follows_the_folder_and_only_the_current_one_keeps_it_from_being_deleted() {
    let (server, admin) = started();
    admin.create("ItemType", json!({ "name": "ARIS_Object", "is_versionable": "1" }));
    let bob = admin.add_user("bob").0;
    let [top, other] = ["Top", "Other"].map(|name| admin.add_named("groups", MAIN_GROUP, name));
    let pump = admin.add_named("objects", &top, "pump");
    let put = |bytes: &str| {
        let body = json!({ "attributes": [{ "type": 5, "binary": true, "value": base64_of(bytes) }] });
        let stored = admin.aris("PUT", "objects", &format!("/{pump}?attributes=5")).json_body(&body).send().item();
        text(&stored["attributes"][0]["file_id"])
    };
    let files = [put("old"), put("new")];
    bob.reads(&files[0], b"old");

    admin.grant("/Top", &[]);
    bob.request("GET", &format!("/Server/odata/ARIS_Object('{}')", id_of(&pump))).send().is(404);
    files.iter().for_each(|file| drop(bob.download(file).send().is(404)));
    let current = text(&admin.get("ARIS_Object")["value"][0]["id"]);
    patch(&admin, &current, json!({ "group_id": id_of(&other) })).is(200);
    admin.aris("DELETE", "groups", &format!("/{top}")).send().items();
    admin.aris("DELETE", "objects", &format!("/{pump}")).send().items();
    files.iter().for_each(|file| server.await_trashed(file));
}

#[test]
fn the_main_group_is_private_where_unattached_files_are() {
    let server = Server::start(&[&ADAPTERS[..], &["--unattached-files", "creator"]].concat());
    let [ann, bob] = ["ann", "bob"].map(|login| server.admin().add_user(login).0);
    let top = ann.add_named("groups", MAIN_GROUP, "Top");
    ann.add_named("objects", MAIN_GROUP, "loose");
    let moved = ann.add_named("objects", &top, "moved");
    patch(&ann, &moved, json!({ "group_id": null })).is(200);
    patch(&ann, &moved, json!({ "permission_id": null })).is(200);
    assert_eq!((objects(&ann), objects(&bob)), ("loose moved".into(), String::new()));

    ann.grant("/Top", &[("bob", "read")]);
    patch(&ann, &moved, json!({ "group_id": id_of(&top) })).is(200);
    assert_eq!(objects(&bob), "moved");
    patch(&ann, &moved, json!({ "group_id": null })).is(200);
    assert_eq!(objects(&bob), "");
}

#[test]
fn only_the_items_of_aris_are_filed_and_only_in_a_folder() {
    let (_server, admin) = started();
    let bob = admin.add_user("bob").0;
    let top = admin.add_named("groups", MAIN_GROUP, "Top");
    admin.put("/a.stp", b"solid");
    for wrong in [top.clone(), text(&admin.entry("/a.stp")["id"]), admin.create("Part", json!({}))] {
        admin.write("POST", "ARIS_Model", json!({ "group_id": wrong })).is(400);
    }

    let part = admin.create("Part", json!({ "group_id": id_of(&top) }));
    admin.grant("/Top", &[]);
    assert_eq!(bob.get(&format!("Part('{part}')"))["id"], part);
    admin.aris("DELETE", "groups", &format!("/{top}")).send().items();
}

#[test]
fn a_purge_changes_neither_the_folder_nor_who_may_read() {
    let (_server, admin) = started();
    admin.create("ItemType", json!({ "name": "ARIS_Object", "is_versionable": "1" }));
    let bob = admin.add_user("bob").0;
    let [first, second] = ["First", "Second"].map(|name| admin.add_named("groups", MAIN_GROUP, name));
    admin.add_named("objects", &first, "pump");
    let current = || text(&admin.get("ARIS_Object")["value"][0]["id"]);
    let change_and_purge = |change: Value| {
        patch(&admin, &current(), change).is(200);
        admin.write("DELETE", &format!("ARIS_Object('{}')", current()), json!({ "@aras.action": "purge" })).succeeds();
    };

    change_and_purge(json!({ "group_id": id_of(&second) }));
    assert_eq!(children(&admin, &second, "withobjects=true"), "pump");
    change_and_purge(json!({ "permission_id": admin.create("Permission", json!({})) }));
    admin.grant("/Second", &[("bob", "read")]);
    patch(&admin, &current(), json!({ "remark": "edited" })).is(200);
    assert_eq!(objects(&bob), "");
}

#[test]
fn a_file_that_replaces_another_gets_that_ones_permission() {
    let (_server, admin) = started();
    let bob = admin.add_user("bob").0;
    let (file, transaction) = ("F".repeat(32), admin.begin());
    admin.send_file(&transaction, &file, b"hi");
    let guarded = json!({ "id": file, "filename": "a", "permission_id": admin.create("Permission", json!({})) });
    admin.commit_json(&transaction, "File", &guarded).send().succeeds();
    let holder = json!({ "binary_at_5@odata.bind": format!("File('{file}')"), "Doclinks": [{ "related_id": file }] });
    let object = admin.create("ARIS_Object", holder);

    let path = format!("/{object}?attributes=5");
    let read = admin.aris("GET", "objects", &path).send().item();
    let by_aris = admin.aris("PUT", "objects", &path).json_body(&read).send().item()["attributes"][0]["file_id"].take();
    let href = format!("os/ARIS_Object/{object}");
    let doclinks = admin.record(&format!("{href}?inlinedoc=1"))["doclinks"].take();
    admin.maximo("PATCH", &href).json_body(&json!({ "doclinks": doclinks })).send().is(204);
    for new in [text(&by_aris), admin.file_of(&text(&doclinks[0]["href"]))] {
        assert_ne!(new, file);
        admin.reads(&new, b"hi");
        bob.download(&new).send().is(404);
    }
}
