//! Share links, tickets, and the zip archive of a folder.

use std::io::{Cursor, Read};

use crate::harness::*;

fn fetch(url: &str, token: &Value) -> Message {
    request("GET", &format!("{url}/vault/share?token={}", token.as_str().unwrap()))
}

fn link(api: &Api, path: &str, seconds: u32) -> Value {
    api.folders("add-link", json!({ "path": path, "expires_in": seconds })).is(200).json()
}

fn unzip(reply: Message) -> Vec<(String, Vec<u8>)> {
    let mut archive = zip::ZipArchive::new(Cursor::new(reply.is(200).body)).unwrap();
    let count = archive.len();
    let read = |index| {
        let (mut file, mut bytes) = (archive.by_index(index).unwrap(), Vec::new());
        file.read_to_end(&mut bytes).unwrap();
        (String::from_utf8(file.name_raw().to_vec()).unwrap(), bytes)
    };
    (0..count).map(read).collect()
}

#[test]
fn a_folder_comes_as_an_archive_of_what_its_asker_may_read() {
    let items = Server::items_only();
    let vault = Server::behind(&items.url, &[]).started();
    let (admin, large) = (vault.admin(), content("zip", 3 * MIB));
    let ann = admin.add_user("ann").0;
    admin.put("/top/p/図面 ..\\..\\x", &large);
    admin.put("/top/p/図面 ..＼..＼x", b"twin");
    admin.put("/top/p/hidden", b"hidden");
    admin.grant("/top/p/hidden", &[]);
    let folders: Vec<_> = (0..450).map(|number| json!({ "path": format!("/top/p/empty/{number:03}") })).collect();
    admin.folders("put", json!({ "folders": folders })).is(200);

    let ticket = ann.folders("ticket", json!({ "path": "/top/p" })).is(200).json()["token"].take();
    let entries = unzip(fetch(&vault.url, &ticket).send());
    assert_eq!((entries.len(), entries[0].0.as_str(), entries[451].0.as_str()), (454, "p/", "p/empty/449/"));
    assert!(entries[452] == ("p/図面 ..＼..＼x".into(), large));
    Api::with_token(&vault.url, ticket.as_str().unwrap()).odata("GET", "File").send().is(401);
    fetch(&vault.url, &ann.token.clone().into()).send().is(404);
}

#[test]
fn an_archive_with_a_damaged_file_does_not_end_as_if_it_were_whole() {
    let mut server = Server::start(&[]);
    server.skips_final_check = true;
    let api = server.admin();
    let id = api.put("/p/a", &content("damaged", MIB));
    flip_a_bit(&server.stored("files", &id)[0]);
    let outcome = fetch(&server.url, &link(&api, "/p", 60)["token"]).try_send();
    assert!(outcome.is_err() || zip::ZipArchive::new(Cursor::new(outcome.unwrap().body)).is_err());
}

#[test]
fn a_link_follows_its_file_until_anything_ends_it() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let (ann, ann_id) = admin.add_user("ann");
    ann.put("/p/a.txt", b"one");
    let gives = |link: &Value| fetch(&server.url, &link["token"]).send().status() == 200;
    let (revoked, brief, lasting) =
        (link(&ann, "/p/a.txt", 60), link(&ann, "/p/a.txt", 1), link(&ann, "/p/a.txt", 600));

    ann.put("/p/a.txt", b"second");
    ann.move_path("/p/a.txt", "/p/b.txt").is(200);
    let reply = fetch(&server.url, &revoked["token"]).header("Range", "bytes=3-").send().is(206);
    assert!(reply.text() == "ond" && reply.get("Content-Disposition").unwrap().contains("b.txt"));

    admin.add_user("bob").0.folders("revoke-link", json!({ "id": revoked["id"] })).fails(404, "not_found");
    ann.folders("revoke-link", json!({ "id": revoked["id"] })).is(200);
    assert!(!gives(&revoked));
    eventually("it expires", || !gives(&brief));
    let listed = ann.folders("links", json!({ "path": "/p/b.txt" })).is(200).json();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["token"]), (1, &Value::Null));

    let deleted = ann.delete_path("/p");
    assert!(!gives(&lasting));
    ann.folders("restore", json!({ "id": deleted })).is(200);
    admin.grant("/p", &[("ann", "read")]);
    assert!(!gives(&lasting));
    admin.grant("/p", &[("ann", "manage")]);
    assert!(gives(&lasting));
    admin.write("PATCH", &format!("User('{ann_id}')"), json!({ "logon_enabled": false })).is(200);
    assert!(!gives(&lasting));
    assert!(!server.log().contains(lasting["token"].as_str().unwrap()));
}
