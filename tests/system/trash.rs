use crate::harness::*;

/// The ids in the output of `chunkvault trash` or `chunkvault restore`.
fn ids_in(output: Output) -> Vec<String> {
    output.ok().lines().map(|line| line[..32].to_string()).collect()
}

#[test]
fn a_deleted_file_goes_to_the_trash_and_comes_back() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (id, (user, _)) = (api.upload(b"deleted by mistake"), api.add_user("designer"));
    server.run(&["delete", &new_id()]).fails(1, "there is no File");
    server.run(&["delete", &id]).ok();
    api.download(&id).send().is(404);
    server.await_trashed(&id);
    assert_eq!(ids_in(server.run(&["trash"])), [id.as_str()]);
    user.request("POST", &format!("/admin/restore?fileId={id}")).send().is(403);
    assert_eq!(server.run(&["restore", &id]).ok(), format!("{id}\tpart.stp\n"));
    user.reads(&id, b"deleted by mistake");
    assert_eq!(server.run(&["trash"]).ok(), "");
    assert_eq!(server.stored("", &id).len(), 2);
}

#[test]
fn a_restored_file_is_as_it_was_with_the_links_that_can_still_be_made() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let [(ann, ann_id), (bob, bob_id), (eve, _)] = ["ann", "bob", "eve"].map(|login| admin.add_user(login));
    let access = |user| json!({ "related_id": user, "can_get": true, "can_update": true, "can_delete": true });
    let team = admin.create("Permission", json!({ "Access": [access(&ann_id), access(&bob_id)] }));
    let (transaction, id) = ann.stage(b"drawing");
    ann.commit_json(&transaction, "File", &json!({ "id": id, "filename": "a.dwg", "comments": "first" }))
        .send()
        .is(200);
    let row = json!({ "related_id": id, "sort_order": 7, "Remark": [{ "text": "nested" }] });
    let holder = json!({ "permission_id": team, "native_file": id, "viewable_file": id, "Document_File": [row] });
    let [kept, changed, gone] = [(); 3].map(|()| ann.create("Document", holder.clone()));
    let file_path = format!("File('{id}')?$select=*");
    let document_path = format!("Document('{kept}')?$select=*&$expand=Document_File($select=*;$expand=Remark)");
    let before = (ann.get(&file_path), ann.get(&document_path));
    // The times have whole seconds.
    pause(1100);
    ann.delete_file(&id);
    let other = ann.upload(b"another");
    ann.write("PATCH", &format!("Document('{changed}')"), json!({ "native_file": other, "viewable_file": null }))
        .is(200);
    ann.odata("DELETE", &format!("Document('{gone}')")).send().is(204);

    server.run_as("ann", &["restore", &id]).ok();
    assert_eq!((ann.get(&file_path), ann.get(&document_path)), before);
    let changed = ann.get(&format!("Document('{changed}')?$select=native_file,viewable_file"));
    assert_eq!((&changed["native_file@aras.id"], &changed["viewable_file@aras.id"]), (&json!(other), &json!(id)));
    assert_eq!(admin.get("Document_File/$count"), 2);
    bob.reads(&id, b"drawing");
    eve.download(&id).send().is(404);
}

#[test]
fn a_restore_opens_a_file_to_nobody_new_and_changes_nothing_that_its_user_may_not() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let [(ann, ann_id), (bob, _)] = ["ann", "bob"].map(|login| admin.add_user(login));
    let permission = admin.create("Permission", json!({ "Access": [{ "related_id": ann_id, "can_get": true }] }));
    let (transaction, id) = ann.stage(b"secret");
    let file = json!({ "id": id, "filename": "a", "permission_id": permission });
    ann.commit_json(&transaction, "File", &file).send().is(200);
    admin.delete_file(&id);
    admin.odata("DELETE", &format!("Permission('{permission}')")).send().is(204);
    server.run(&["restore", &id]).ok();
    ann.reads(&id, b"secret");
    bob.download(&id).send().is(404);

    let released = admin.create("Part", json!({ "native_file": id, "Part_File": [{ "related_id": id }] }));
    admin.delete_file(&id);
    server.run_as("ann", &["restore", &id]).ok();
    let part = admin.get(&format!("Part('{released}')?$select=native_file&$expand=Part_File"));
    assert_eq!((&part["native_file"], &part["Part_File"]), (&Value::Null, &json!([])));
}

#[test]
fn users_list_and_restore_their_own_deleted_files_and_no_others() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let [(ann, _), (bob, _)] = ["ann", "bob"].map(|login| admin.add_user(login));
    let (hers, his) = (ann.upload(b"hers"), bob.upload(b"his"));
    admin.delete_file(&hers);
    bob.delete_file(&his);
    server.await_trashed(&hers);
    server.await_trashed(&his);
    assert_eq!(ids_in(server.run_as("ann", &["trash"])), [hers.as_str()]);
    assert_eq!(server.run_as("ann", &["trash", &his]).ok(), "");
    server.run_as("ann", &["restore", &his]).fails(1, "of yours");
    ann.request("GET", "/Server/VaultDeletedFiles").send().is(403);
    ann.request("POST", "/Server/VaultRestores").json_body(&json!({})).send().is(403);
    assert_eq!(ids_in(server.run_as("ann", &["restore", "--since", "1h"])), [hers.as_str()]);
    assert_eq!(ids_in(server.run(&["trash"])), [his]);
    ann.reads(&hers, b"hers");
}

#[test]
fn the_trash_is_paged_newest_first_and_a_mass_delete_is_undone_by_one_command() {
    let server = Server::start(&[]);
    let api = server.admin();
    let earlier = api.upload(b"deleted on purpose");
    api.delete_file(&earlier);
    let ids: Vec<_> = (0..25).map(|_| api.upload(b"deleted by a script")).collect();
    pause(1100);
    for id in &ids {
        api.delete_file(id);
        pause(2);
    }
    ids.iter().for_each(|id| server.await_trashed(id));
    let newest_first: Vec<_> = ids.iter().rev().chain([&earlier]).cloned().collect();
    assert_eq!(ids_in(server.run(&["trash"])), newest_first);
    assert_eq!(ids_in(server.run(&["trash", "--limit", "3"])), newest_first[..3]);
    assert_eq!(ids_in(server.run(&["trash", &ids[4]])), [ids[4].as_str()]);

    let (mut paged, mut query) = (Vec::new(), Some("?limit=10".to_string()));
    while let Some(current) = query {
        let page = server.operate("GET", &format!("trash{current}")).send().is(200);
        paged.push(page.json().as_array().unwrap().clone());
        query = page.get("Link").map(|link| link[1..link.find('>').unwrap()].to_string());
    }
    assert_eq!(paged.iter().map(Vec::len).collect::<Vec<_>>(), [10, 10, 6]);
    let paged = paged.concat();
    assert_eq!(paged.iter().map(|entry| entry["id"].as_str().unwrap()).collect::<Vec<_>>(), newest_first);
    server.operate("GET", "trash?after=nonsense").send().fails(400, "bad_request");
    server.run(&["restore", "--since", "yesterday"]).fails(2, "expected a time ago");

    let mut restored = ids_in(server.run(&["restore", "--since", paged[24]["trashed_on"].as_str().unwrap()]));
    restored.reverse();
    assert_eq!(restored, ids);
    ids.iter().for_each(|id| api.reads(id, b"deleted by a script"));
    assert_eq!(ids_in(server.run(&["trash"])), [earlier]);
}

#[test]
fn a_file_is_restored_without_its_trash_record_but_never_from_damaged_bytes() {
    let server = Server::start(&[]);
    let api = server.admin();
    let [lost, garbled, damaged] = [(); 3].map(|()| api.upload(b"some bytes"));
    for id in [&lost, &garbled, &damaged] {
        api.delete_file(id);
        server.await_trashed(id);
    }
    std::fs::remove_file(&server.stored("trash", &lost)[0]).unwrap();
    flip_a_bit(&server.stored("trash", &garbled)[0]);
    flip_a_bit(&server.stored("files", &damaged)[0]);
    for id in [lost, garbled] {
        assert_eq!(server.run(&["restore", &id]).ok(), format!("{id}\tpart.stp\n"));
        api.reads(&id, b"some bytes");
    }
    server.run(&["restore", &damaged]).fails(1, "damaged or gone");
    assert!(!api.has_file(&damaged));
}

#[test]
fn the_item_server_forgets_a_deleted_file_when_its_bytes_are_gone() {
    let server = Server::start(&["--trash-ttl", "1s"]);
    let api = server.admin();
    let id = api.upload(b"some bytes");
    api.create("Document", json!({ "native_file": id }));
    api.delete_file(&id);
    let remembered = || {
        let count = "SELECT (SELECT count(*) FROM deletions) + (SELECT count(*) FROM deleted_items) \
                     + (SELECT count(*) FROM deleted_links)";
        rusqlite::Connection::open(server.back_up_items()).unwrap().query_row(count, [], |row| row.get::<_, u32>(0))
    };
    eventually("the bytes are purged", || server.stored("", &id).is_empty());
    assert_eq!(remembered(), Ok(0));
}

#[test]
fn a_deleted_files_id_can_be_used_again_and_never_shows_the_old_bytes() {
    let server = Server::start(&["--trash-ttl", "3s"]);
    let api = server.admin();
    let id = api.upload(b"old");
    let link = api.odata("GET", &format!("File('{id}')/$value")).send().get("Location").unwrap().to_string();
    api.delete_file(&id);
    let transaction = api.begin();
    api.send_file(&transaction, &id, b"new");
    eventually("the id is free", || api.commit(&transaction, &[&id]).send().is_success());
    request("GET", &link).send().is(404);
    assert_ne!(server.run(&["restore", &id]).code, 0);
    eventually("the old bytes are purged", || server.stored("", &id).len() == 2);
    api.reads(&id, b"new");
}

#[test]
fn a_deletion_reaches_a_vault_that_was_down() {
    let items = Server::items_only();
    let mut vault = Server::behind(&items.url, &[]).started();
    let id = items.admin().at(&vault.url).upload(b"deleted meanwhile");
    vault.kill();
    items.admin().delete_file(&id);
    vault.restart();
    eventually("it is in the trash", || {
        vault.stored("trash", &id).len() == 1 && vault.stored("manifests", &id).is_empty()
    });
}

#[test]
fn a_later_file_with_the_same_id_and_bytes_does_not_stand_in_for_the_deleted_one() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let [(ann, _), (bob, _)] = ["ann", "bob"].map(|login| admin.add_user(login));
    for later in [&bob, &ann] {
        let id = ann.upload(b"template");
        let document = ann.create("Document", json!({ "native_file": id }));
        ann.delete_file(&id);
        server.await_trashed(&id);
        let transaction = later.begin();
        later.send_file(&transaction, &id, b"template");
        let file = json!({ "id": id, "filename": "later", "checksum": md5_hex("template") });
        later.commit_json(&transaction, "File", &file).send().is(200);
        server.run_as("ann", &["restore", &id]).fails(1, "belongs to another File");
        server.run(&["restore", &id]).fails(1, "belongs to another File");
        assert_eq!(server.stored("trash", &id).len(), 1);
        assert_eq!(ann.get(&format!("Document('{document}')?$select=native_file"))["native_file"], Value::Null);
    }
}

#[test]
fn links_come_back_the_same_in_whichever_order_files_are_restored() {
    let server = Server::start(&[]);
    let api = server.admin();
    for order in [[0, 1], [1, 0]] {
        let ids = [(); 2].map(|()| api.upload(b"some bytes"));
        let remark = json!({ "related_id": ids[0], "text": "under the other's row" });
        let rows =
            json!([{ "related_id": ids[0], "preview_file": ids[1] }, { "related_id": ids[1], "Remark": [remark] }]);
        let path =
            format!("Document('{}')", api.create("Document", json!({ "native_file": ids[0], "Document_File": rows })));
        api.delete_file(&ids[0]);
        api.write("PATCH", &path, json!({ "native_file": ids[1] })).is(200);
        api.delete_file(&ids[1]);
        for index in order {
            server.run(&["restore", &ids[index]]).ok();
        }
        let document = api.get(&format!("{path}?$select=native_file&$expand=Document_File($select=*;$expand=Remark)"));
        assert_eq!(document["native_file@aras.id"], ids[1]);
        assert_eq!(document["Document_File"][0]["preview_file@aras.id"], ids[1]);
        assert_eq!(document["Document_File"][1]["Remark"][0]["text"], "under the other's row");
    }
}

#[test]
fn of_several_restores_at_once_one_succeeds_and_the_rest_may_be_repeated() {
    let server = Server::start(&[]);
    let api = server.admin();
    let id = api.upload(b"some bytes");
    api.delete_file(&id);
    let restore = server.operate("POST", &format!("restore?fileId={id}"));
    let statuses = std::thread::scope(|scope| {
        [(); 8].map(|()| scope.spawn(|| restore.send().status())).map(|sent| sent.join().unwrap())
    });
    assert!(statuses.contains(&200) && statuses.iter().all(|status| [200, 404, 503].contains(status)), "{statuses:?}");
    api.reads(&id, b"some bytes");
}
