//! A server remembers who may read a file, and its manifest. Neither may ever change an answer.

use crate::harness::*;

/// Uploads other bytes of the same length under an id that was deleted.
fn upload_again(api: &Api, server: &Server, id: &str, bytes: &[u8]) {
    api.delete_file(id);
    let transaction = api.begin();
    api.send_file(&transaction, id, bytes);
    eventually("the id is free", || api.commit(&transaction, &[id]).send().is_success());
    assert!(!server.log().contains("damaged"));
}

#[test]
fn a_change_of_access_holds_from_the_very_next_download() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let (reader, reader_id) = admin.add_user("reader");
    let id = admin.upload(b"drawing");
    reader.reads(&id, b"drawing");

    // The commit of another File attaches this one to an item that the reader may not see.
    let permission = admin.create("Permission", json!({ "name": "few" }));
    let (transaction, other) = admin.stage(b"other");
    let document = json!({
        "permission_id@odata.bind": format!("Permission('{permission}')"),
        "native_file@odata.bind": format!("File('{id}')"),
        "view_file": file_json(&other, "other", 5),
    });
    admin.commit_json(&transaction, "Document", &document).send().succeeds();
    reader.download(&id).send().is(404);
    admin.reads(&id, b"drawing");
    reader.download(&id).send().is(404);

    for is_admin in [true, false] {
        admin.write("PATCH", &format!("User('{reader_id}')"), json!({ "is_admin": is_admin })).succeeds();
        assert_eq!(reader.download(&id).send().status(), if is_admin { 200 } else { 404 });
    }
}

#[test]
fn a_file_is_found_as_soon_as_it_is_committed_and_not_once_it_is_deleted() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"first");
    api.download(&id).send().is(404);
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, b"first");
    upload_again(&api, &server, &id, b"again");
    api.reads(&id, b"again");
    api.delete_file(&id);
    api.download(&id).send().is(404);
}

#[test]
fn a_known_file_costs_a_bucket_one_get() {
    let s3 = S3::start();
    let proxy = Proxy::to(&s3.url);
    let server = Server::new(&[]).on_s3(&proxy.url).started();
    let api = server.admin();
    let id = api.upload(b"small");
    for gets in [2, 1, 1] {
        proxy.seen.lock().clear();
        api.reads(&id, b"small");
        assert_eq!(proxy.count(&id), gets);
    }
}

#[test]
fn a_node_serves_the_new_bytes_of_an_id_that_another_has_used_again_or_restored() {
    let (items, s3) = (Server::items_only(), S3::start());
    let [first, second] = [(); 2].map(|()| Server::behind(&items.url, &[]).on_s3(&s3.url).started());
    let (writer, reader) = (items.admin().at(&first.url), items.admin().at(&second.url));
    let id = writer.upload(b"first");
    reader.reads(&id, b"first");
    upload_again(&writer, &first, &id, b"again");
    reader.reads(&id, b"again");

    writer.delete_file(&id);
    eventually("it is restored", || first.run(&["restore", &id]).code == 0);
    reader.reads(&id, b"again");
}

#[test]
fn once_a_check_has_missed_a_manifest_the_next_download_heals_it() {
    let s3 = S3::start();
    let server = Server::new(&[]).on_s3(&s3.url).started();
    let api = server.admin();
    let id = api.upload(b"small");
    api.reads(&id, b"small");
    let manifest = s3.dir.path().join(format!("bucket/vault/innovatorsolutions/manifests/{}/{id}.json", &id[..2]));
    std::fs::remove_file(&manifest).unwrap();
    assert_ne!(server.findings(), json!({}));
    api.reads(&id, b"small");
    eventually("it has a manifest again", || manifest.exists());
}

#[test]
fn a_node_finds_the_new_blob_of_a_file_that_another_has_healed() {
    let (items, s3) = (Server::items_only(), S3::start());
    let [first, second] = [(); 2].map(|()| Server::behind(&items.url, &[]).on_s3(&s3.url).started());
    let (healer, reader) = (items.admin().at(&first.url), items.admin().at(&second.url));
    let id = healer.upload(b"small");
    reader.reads(&id, b"small");

    let stored = |area: &str| files_under(s3.dir.path().join("bucket/vault/innovatorsolutions").join(area));
    let old_blob = stored("files").remove(0);
    std::fs::remove_file(&stored("manifests")[0]).unwrap();
    eventually("it is served from a new blob", || healer.download(&id).send().status() == 200);
    _ = std::fs::remove_file(old_blob);
    std::thread::scope(|scope| (0..8).for_each(|_| drop(scope.spawn(|| reader.reads(&id, b"small")))));
}

#[test]
fn a_token_for_a_file_that_another_node_has_purged_finds_no_file_and_no_damage() {
    let (items, s3) = (Server::items_only(), S3::start());
    let [first, second] = [(); 2].map(|()| Server::behind(&items.url, &["--trash-ttl", "0"]).on_s3(&s3.url).started());
    let (writer, reader) = (items.admin().at(&first.url), items.admin().at(&second.url));
    let blobs = || files_under(s3.dir.path().join("bucket/vault/innovatorsolutions/files"));

    for (method, is_used_again) in [("GET", false), ("HEAD", false), ("GET", true)] {
        let id = writer.upload(b"first");
        let broker = items.admin().request("POST", "/Server/AuthenticationBroker.asmx/GetFileDownloadToken");
        let token = broker.json_body(&json!({ "param": { "fileId": id } })).send().is(200).json()["d"].clone();
        // Either node may do the purge, and the other then remembers too much.
        writer.reads(&id, b"first");
        reader.reads(&id, b"first");
        let old_blob = blobs().remove(0);
        if is_used_again {
            upload_again(&writer, &first, &id, b"again");
        } else {
            writer.delete_file(&id);
        }
        eventually("it is purged", || !old_blob.exists());

        for node in [&first, &second] {
            let url = format!("{}/vault/vaultserver.aspx?fileId={id}&token={}", node.url, token.as_str().unwrap());
            request(method, &url).send().is(404);
            items.admin().at(&node.url).request("GET", "/metrics").send().says("damaged_reads_total 0\n");
        }
    }
}
