//! Paths, versions, moves and the trash, over HTTP.

use super::paths_in;
use crate::harness::*;

fn versions(api: &Api, path: &str) -> Vec<Value> {
    api.folders("history", json!({ "path": path })).is(200).json()["entries"].as_array().unwrap().clone()
}

#[test]
fn a_commit_puts_its_file_at_a_path_or_creates_nothing() {
    let server = Server::start(&[]);
    let api = server.admin();
    let id = api.put("/projects/pump/a b\t.stp ", b"one");
    assert_eq!(api.tree(), ["/projects", "/projects/pump", "/projects/pump/a b\t.stp "]);
    api.reads(&id, b"one");

    api.try_put("/projects/pump", b"x").says("is a folder");
    api.try_put("/projects/pump/a b\t.stp /below", b"x").says("is a file");
    for path in ["relative", "/new/../up", "/", &format!("/new/{}", "n".repeat(256))] {
        assert!(!api.try_put(path, b"x").is_success(), "{path}");
    }
    assert_eq!((api.tree().len(), api.get("File")["value"].as_array().unwrap().len()), (3, 1));
}

#[test]
fn many_writers_of_one_path_lose_no_version_and_each_can_be_read_by_its_time() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let writers = [admin.clone(), admin.add_user("ann").0];
    std::thread::scope(|scope| {
        for number in 0..12 {
            let writer = &writers[number % 2];
            scope.spawn(move || writer.try_put("/new/part.stp", number.to_string().as_bytes()).succeeds());
        }
    });

    let mut contents = Vec::new();
    for version in versions(&admin, "/new/part.stp") {
        let then =
            admin.folders("list", json!({ "path": "/new/part.stp", "at": version["changed_on"] })).is(200).json();
        assert_eq!(then["entry"]["content"], version["content"]);
        contents
            .push(admin.download(version["content"]["file"].as_str().unwrap()).send().text().parse::<u32>().unwrap());
    }
    contents.sort();
    assert_eq!(contents, (0..12).collect::<Vec<_>>());

    let first = versions(&admin, "/new/part.stp")[0]["content"]["file"].clone();
    let reverted = admin.folders("revert", json!({ "path": "/new/part.stp", "version": 1 })).is(200).json();
    assert_eq!((&reverted["content"]["file"], &reverted["content"]["version"]), (&first, &json!(13)));
    admin.folders("revert", json!({ "path": "/new/part.stp", "version": 0 })).fails(404, "not_found");
}

#[test]
fn pages_of_any_size_give_each_path_once_and_a_mark_holds_them_still() {
    let server = Server::start(&[]);
    let api = server.admin();
    let mut paths: Vec<_> = ["/a", "/a/x", "/a/x/y", "/a/z", "/a b", "/a.b", "/b", "/b/É"].map(String::from).into();
    paths.extend((0..450).map(|number| format!("/b/É/{number:03}")));
    let folders: Vec<_> = paths.iter().map(|path| json!({ "path": path })).collect();
    api.folders("put", json!({ "folders": folders })).is(200);
    for limit in [1, 3, 200, 2000] {
        assert_eq!(api.listed(json!({ "path": "/", "deep": true, "limit": limit })), paths);
    }
    assert_eq!(api.listed(json!({ "path": "/", "limit": 1 })), ["/a", "/a b", "/a.b", "/b"]);
    assert_eq!(api.listed(json!({ "path": "/", "deep": true, "contains": "é/44" })).len(), 10);
    let totals = api.folders("totals", json!({ "path": "/b" })).is(200).json();
    assert_eq!([&totals["total"]["folders"], &totals["folders"][0]["folders"]], [451, 450]);

    let mark = api.folders("list", json!({ "path": "/" })).json()["mark"].take();
    api.move_path("/a/x", "/b/x").is(200);
    api.delete_path("/b/É");
    assert_eq!(api.listed(json!({ "path": "/", "deep": true, "mark": mark })), paths);
}

#[test]
fn a_move_keeps_the_history_and_replaces_nothing() {
    let server = Server::start(&[]);
    let api = server.admin();
    let first = api.put("/a/old.stp", b"one");
    api.put("/a/old.stp", b"two");
    api.put("/b/taken", b"taken");
    api.move_path("/a/old.stp", "/b/taken").fails(409, "conflict");
    api.move_path("/a", "/a/inside").says("into itself");
    api.move_path("/absent", "/c").fails(404, "not_found");
    api.move_path("/a", "/b/taken/a").says("is a file");
    api.move_path("/", "/root").fails(403, "forbidden");
    api.folders("put", json!({ "folders": [{ "path": "/d".repeat(127) }] })).is(200);
    api.move_path("/a", &"/d".repeat(128)).says("128 levels");

    api.move_path("/a/old.stp", "/b/new.stp").is(200);
    let history = versions(&api, "/b/new.stp");
    assert_eq!(history.len(), 2);
    // It is found by the name that it had, and by the name that it has.
    for path in ["/a/old.stp", "/b/new.stp"] {
        let then = api.folders("list", json!({ "path": path, "at": history[0]["changed_on"] })).is(200).json();
        assert_eq!(then["entry"]["content"]["file"], first);
    }
    api.folders("list", json!({ "path": "/b/new.stp", "at": "2001-01-01" })).says("was not in the vault");
}

#[test]
fn what_is_deleted_comes_back_whole_and_never_over_something_newer() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let id = api.put("/p/sub/a", b"a");
    api.put("/p/sub/b", b"b");
    api.odata("DELETE", &format!("File('{id}')")).send().says("a version of /p/sub/a");
    let (file, folder) = (api.delete_path("/p/sub/a"), api.delete_path("/p"));
    server.restart();
    assert!(api.tree().is_empty());
    assert_eq!(paths_in(&api.folders("trash", json!({})).json()), ["/p", "/p/sub/a"]);
    assert_eq!(versions(&api, "/p/sub/a").len(), 1);

    api.folders("restore", json!({ "id": file })).says("was in /p, which is in the trash");
    api.put("/p/newer", b"newer");
    api.folders("restore", json!({ "id": folder })).says("there is another /p");
    api.move_path("/p", "/q").is(200);
    api.folders("restore", json!({ "id": folder })).is(200);
    api.folders("restore", json!({ "id": file })).is(200);
    assert_eq!(api.tree(), ["/p", "/p/sub", "/p/sub/a", "/p/sub/b", "/q", "/q/newer"]);
    api.reads(&id, b"a");
}

#[test]
fn the_trash_is_emptied_in_time_of_all_that_nothing_else_holds() {
    let server = Server::start(&["--trash-ttl", "1s"]);
    let api = server.admin();
    let doomed = [api.put("/p/deep/a", b"one"), api.put("/p/deep/a", b"two")];
    let (attached, moved_out) = (api.put("/p/attached", b"attached"), api.put("/p/moved", b"moved"));
    api.create("Document", json!({ "file@odata.bind": format!("File('{attached}')") }));
    api.folders("put", json!({ "files": [{ "file": moved_out, "path": "/p/second name" }] })).is(200);
    api.move_path("/p/moved", "/kept").is(200);
    api.delete_path("/p");

    eventually("the bytes are gone", || doomed.iter().all(|id| server.stored("", id).is_empty()));
    assert_eq!(api.get("chunkvault.Entry")["value"].as_array().unwrap().len(), 1);
    api.reads(&attached, b"attached");
    api.reads(&moved_out, b"moved");
}

#[test]
fn an_entry_is_an_item_that_only_the_calls_about_folders_change() {
    let server = Server::start(&[]);
    let api = server.admin();
    // A released user may have types of these names.
    api.create("Folder", json!({ "name": "mine" }));
    api.create("chunkvault_Entry", json!({ "name": "mine" }));
    api.put("/a", b"one");
    let file = api.put("/a", b"two");

    let listed = api.get("chunkvault.Entry?$expand=related_id")["value"].take();
    let [entry] = &listed.as_array().unwrap()[..] else { panic!("{listed}") };
    assert_eq!((&entry["name"], &entry["related_id"]["id"]), (&json!("a"), &json!(file)));
    let id = entry["id"].as_str().unwrap();
    api.aml(r#"<Item type="chunkvault.Entry" action="get"/>"#).says("<generation>2</generation>");

    let url = format!("chunkvault.Entry('{id}')");
    api.write("PATCH", &url, json!({ "name": "b" })).fails(403, "forbidden");
    api.write("POST", "chunkvault.Entry", json!({ "name": "b" })).fails(403, "forbidden");
    api.write("POST", "Row", json!({ "source_id": id })).fails(403, "forbidden");
    api.odata("DELETE", &url).send().fails(403, "forbidden");
    for action in ["purge", "lock", "version", "delete"] {
        api.aml(&format!(r#"<Item type="chunkvault.Entry" action="{action}" id="{id}"/>"#)).says("/Server/Folders");
    }
    api.odata("GET", "$metadata").send().is(200);
}

#[test]
fn a_backup_has_the_folders() {
    let server = Server::start(&[]);
    let id = server.admin().put("/p/a", b"kept");
    let copy = Server::new(&[]);
    server.run(&["backup", copy.data.to_str().unwrap()]).ok();
    let copy = copy.started();
    assert_eq!(copy.admin().tree(), ["/p", "/p/a"]);
    copy.admin().reads(&id, b"kept");
}
