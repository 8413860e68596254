//! Who may see and change what is at a path.

use super::paths_in;
use crate::harness::*;

fn team() -> (Server, Api, Api, Api) {
    let server = Server::start(&[]);
    let admin = server.admin();
    let (ann, bob) = (admin.add_user("ann").0, admin.add_user("bob").0);
    (server, admin, ann, bob)
}

#[track_caller]
fn cannot_see(api: &Api, path: &str, files: &[&String]) {
    for call in ["list", "history", "totals", "access", "links", "ticket", "delete"] {
        api.folders(call, json!({ "path": path })).fails(404, "not_found");
    }
    api.folders("list", json!({ "path": path, "at": "2200-01-01" })).fails(404, "not_found");
    assert!(!api.tree().contains(&path.into()));
    for file in files {
        api.download(file).send().is(404);
    }
}

#[test]
fn a_folders_access_reaches_all_below_it_and_all_of_their_past() {
    let (_server, _admin, ann, bob) = team();
    let (old, new) = (ann.put("/p/sub/a", b"old"), ann.put("/p/sub/a", b"new"));
    let deleted = ann.put("/p/sub/deleted", b"deleted");
    ann.delete_path("/p/sub/deleted");
    bob.reads(&old, b"old");

    ann.grant("/p", &[]);
    let later = ann.put("/p/sub/later", b"later");
    cannot_see(&bob, "/p/sub/a", &[&old, &new, &deleted, &later]);
    assert_eq!(bob.folders("totals", json!({ "path": "/" })).json()["total"]["files"], 0);
    assert_eq!(bob.get("chunkvault.Entry")["value"], json!([]));
    bob.try_put("/p/sub/a", b"mine").says("you may not write");
    assert_eq!(ann.entry("/p/sub/a")["audience"], "you");

    ann.folders("set-access", json!({ "path": "/p", "inherit": true })).is(200);
    bob.reads(&later, b"later");
}

#[test]
fn each_level_allows_what_it_says() {
    let (_server, admin, ann, bob) = team();
    let id = ann.put("/p/a", b"a");
    let outcomes = |round: &str| {
        let writes = bob.try_put("/p/a", b"b").is_success();
        let adds = bob.folders("put", json!({ "folders": [{ "path": format!("/p/{round}") }] })).is_success();
        let moves = bob.move_path("/p/a", "/p/b").is_success() && bob.move_path("/p/b", "/p/a").is_success();
        let shares = bob.folders("add-link", json!({ "path": "/p/a", "expires_in": 60 })).is_success();
        assert_eq!(bob.entry("/p/a")["may"], json!({ "write": writes, "remove": moves, "share": shares }));
        [writes, adds, moves, shares]
    };
    assert_eq!(outcomes("open"), [true, true, false, false]);
    ann.grant("/p", &[("bob", "read")]);
    assert_eq!(outcomes("read"), [false; 4]);
    bob.reads(&id, b"a");
    bob.folders("set-access", json!({ "path": "/p", "grants": [] })).fails(403, "forbidden");

    let bobs_id = admin.get("User?$filter=login_name%20eq%20'bob'")["value"][0]["id"].take();
    let member = json!({ "related_id@odata.bind": format!("User('{}')", bobs_id.as_str().unwrap()) });
    let group = admin.create("Identity", json!({ "name": "Design", "Member": [member] }));
    ann.grant("/p", &[("design", "write")]);
    assert_eq!(outcomes("write"), [true, true, true, false]);
    let grants = ann.folders("access", json!({ "path": "/p/a" })).json()["grants"].take();
    assert_eq!(grants[1], json!({ "name": "Design", "id": group, "is_group": true, "level": "write" }));
    ann.grant("/p", &[("everyone", "manage")]);
    assert_eq!(outcomes("manage"), [true; 4]);
    ann.folders("set-access", json!({ "path": "/p", "grants": [{ "name": "nobody", "level": "read" }] }))
        .says("no user or group");
}

#[test]
fn what_has_its_own_access_keeps_it_and_is_found_by_those_who_have_that() {
    let (_server, _admin, ann, bob) = team();
    let shared = ann.put("/secret/for bob/a", b"a");
    ann.grant("/secret/for bob", &[("bob", "write")]);
    ann.grant("/secret", &[]);
    assert_eq!(paths_in(&bob.folders("shared", json!({})).json()), ["/secret/for bob"]);
    bob.reads(&shared, b"a");

    // Ann may not delete what Bob keeps from her, nor he open what he may only write.
    let own = bob.put("/secret/for bob/own", b"own");
    bob.grant("/secret/for bob/own", &[]);
    cannot_see(&ann, "/secret/for bob/own", &[&own]);
    ann.folders("delete", json!({ "path": "/secret" })).says("holds something that you may not delete");
    bob.move_path("/secret/for bob/a", "/a").says("would change who can see");
    ann.move_path("/secret/for bob/a", "/secret/a").is(200);
    cannot_see(&bob, "/secret/a", &[&shared]);
    bob.folders("put", json!({ "files": [{ "file": shared, "path": "/taken" }] })).fails(404, "not_found");
}

#[test]
fn the_trash_shows_each_user_what_they_may_restore() {
    let (_server, admin, ann, bob) = team();
    ann.put("/p/anns", b"a");
    bob.put("/p/bobs", b"b");
    bob.folders("delete", json!({ "path": "/p/anns" })).fails(403, "forbidden");
    let (anns, _) = (ann.delete_path("/p/anns"), ann.delete_path("/p/bobs"));
    let trash = |api: &Api| paths_in(&api.folders("trash", json!({})).json());
    assert_eq!((trash(&bob), trash(&admin).len()), (vec!["/p/bobs".to_string()], 2));
    for call in ["restore", "purge"] {
        bob.folders(call, json!({ "id": anns })).fails(403, "forbidden");
    }
    ann.folders("purge", json!({ "id": anns })).is(200);
    ann.folders("restore", json!({ "id": anns })).fails(404, "not_found");
}

#[test]
fn a_server_that_keeps_loose_files_private_does_so_for_new_folders_too() {
    let server = Server::start(&["--unattached-files", "creator"]);
    let (ann, bob) = (server.admin().add_user("ann").0, server.admin().add_user("bob").0);
    let id = ann.put("/p/a", b"a");
    ann.move_path("/p/a", "/a").is(200);
    cannot_see(&bob, "/a", &[&id]);
    assert!(bob.tree().is_empty());
}

#[test]
fn a_writer_gains_no_say_over_files_by_moving_them_into_a_folder_of_their_own() {
    let (_server, _admin, ann, bob) = team();
    ann.put("/team/anns", b"a");
    ann.grant("/team", &[("bob", "write")]);
    bob.put("/team/box/bobs", b"b");
    bob.move_path("/team/anns", "/team/box/anns").is(200);
    bob.folders("set-access", json!({ "path": "/team/box", "grants": [] })).fails(403, "forbidden");
    bob.folders("add-link", json!({ "path": "/team/box", "expires_in": 60 })).fails(403, "forbidden");
    bob.move_path("/team/box", "/box").fails(403, "forbidden");
    bob.grant("/team/box/bobs", &[]);
}
