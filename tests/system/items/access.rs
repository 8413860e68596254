use super::column;
use crate::harness::*;

/// A Permission that gives the user these of get, update and delete.
fn permission(admin: &Api, user: &str, rights: &str) -> String {
    let row = json!({ "related_id": user, "can_get": rights.contains("get"), "can_update": u8::from(rights.contains("update")).to_string(), "can_delete": rights.contains("delete") });
    format!("Permission('{}')", admin.create("Permission", json!({ "Access": [row] })))
}

#[test]
fn only_admins_change_users_vaults_rules_and_permissions_by_any_path() {
    let server = Server::start(&[]);
    let (admin, (user, me)) = (server.admin(), server.admin().add_user("designer"));
    let (guard, myself) = (permission(&admin, &me, "get"), format!("User('{me}')"));
    let row = format!("Access('{}')", column(&admin, "Access", "id")[0].as_str().unwrap());
    let new_admin = json!({ "login_name": "mole", "password": "x", "is_admin": true });
    for (method, path, body) in [
        ("POST", "user", new_admin.clone()),
        ("POST", "Vault", json!({})),
        ("POST", "ReplicationRule", json!({})),
        ("POST", "Permission", json!({})),
        ("POST", "Part", json!({ "owned_by_id": new_admin })),
        ("POST", "Part", json!({ "User": [new_admin] })),
        (
            "POST",
            "Part",
            json!({ "x": { "@odata.type": "#User", "id": me, "@aras.action": "edit", "is_admin": true } }),
        ),
        ("PATCH", &myself, json!({ "password": "new", "is_admin": true })),
        ("PUT", &format!("{myself}/is_admin"), json!({ "value": true })),
        ("POST", &format!("{myself}/ReadPriority"), json!({ "related_id": VAULT_ID })),
        ("POST", "Access", json!({ "source_id@odata.bind": guard, "related_id": me, "can_update": true })),
        ("PATCH", &row, json!({ "can_update": true })),
        ("DELETE", &row, json!({})),
        ("PATCH", &format!("Vault('{VAULT_ID}')"), json!({ "service_user": me })),
    ] {
        user.write(method, path, body).fails(403, "forbidden");
    }
    user.aml(r#"<Item type="User" action="add"><login_name>mole</login_name></Item>"#).says("only admins");
    user.request("GET", "/Server/VaultRemovals").send().is(403);
    admin
        .odata("DELETE", &format!("User('{}')", column(&admin, "User", "id")[0].as_str().unwrap()))
        .send()
        .fails(409, "conflict");
}

#[test]
fn without_a_permission_all_read_and_the_creator_changes() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let ((creator, _), (other, _)) = (admin.add_user("creator"), admin.add_user("other"));
    let part = format!("Part('{}')", creator.create("Part", json!({})));
    other.get(&part);
    other.write("PATCH", &part, json!({ "name": "x" })).is(403);
    other.write("POST", "Part_CAD", json!({ "source_id@odata.bind": part })).is(403);
    other.odata("DELETE", &part).send().is(403);
    admin.write("PATCH", &part, json!({ "name": "x" })).is(200);
    creator.odata("DELETE", &part).send().is(204);
}

#[test]
fn access_rows_decide_each_right() {
    let server = Server::start(&[]);
    let (admin, (user, me)) = (server.admin(), server.admin().add_user("designer"));
    for (rights, expected) in [
        ("", [404, 404, 204]),
        ("get", [200, 403, 403]),
        ("get update", [200, 200, 403]),
        ("get delete", [200, 403, 204]),
    ] {
        let part = format!(
            "Part('{}')",
            user.create("Part", json!({ "permission_id@odata.bind": permission(&admin, &me, rights) }))
        );
        let statuses = [
            user.odata("GET", &part).send(),
            user.write("PATCH", &part, json!({ "name": "x" })),
            user.odata("DELETE", &part).send(),
        ];
        assert_eq!(statuses.map(|reply| reply.status()), expected, "{rights}");
        assert_eq!(admin.odata("GET", &part).send().status() == 404, rights.contains("delete"));
    }
}

#[test]
fn filters_counts_orders_and_expansions_leak_nothing() {
    let server = Server::start(&[]);
    let (admin, (user, me)) = (server.admin(), server.admin().add_user("designer"));
    let hidden = json!({ "name": "classified", "permission_id@odata.bind": permission(&admin, &me, ""), "CAD_Note": [{ "name": "classified" }] });
    let hidden = admin.create("CAD", hidden);
    admin.create("Part", json!({ "name": "a", "main_id": hidden, "Part_CAD": [{ "related_id": hidden }] }));
    admin.create("Part", json!({ "name": "b" }));
    for query in [
        "CAD/$count".to_string(),
        "CAD_Note/$count".into(),
        "Part/$count?$filter=main_id/name eq 'classified'".into(),
        "Part/$count?$filter=startswith(Part_CAD/related_id/CAD_Note/name,'c')".into(),
        format!("Part/$count?$filter=main_id eq '{hidden}'"),
        format!("Part_CAD/$count?$filter=related_id eq '{hidden}'"),
    ] {
        assert_eq!((admin.get(&query), user.get(&query)), (json!(1), json!(0)), "{query}");
    }
    assert_eq!(column(&user, "Part?$orderby=main_id/name", "name"), json!(["a", "b"]));
    for query in ["Part?$select=*", "Part?$expand=main_id,Part_CAD($expand=related_id)"] {
        let reply = user.odata("GET", query).send().says("\"main_id@aras.restricted\":true").text();
        assert!(!reply.contains("classified") && !reply.contains(&hidden), "{reply}");
    }
    let reply = user.aml(r#"<Item type="Part" action="get" expand="1"><Relationships><Item type="Part CAD" action="get"/></Relationships></Item>"#);
    assert!(!reply.says("<main_id is_null=\"0\"/>").text().contains("classified"));
}

#[test]
fn a_file_is_as_readable_as_its_most_permissive_holder() {
    let server = Server::start(&[]);
    let (admin, (user, me)) = (server.admin(), server.admin().add_user("designer"));
    let id = admin.upload(b"drawing");
    let (file, closed) = (format!("File('{id}')"), permission(&admin, &me, ""));
    let is_readable = || {
        let statuses = [user.download(&id).send().status(), user.odata("GET", &file).send().status()];
        assert!(statuses[0] == statuses[1] && user.get("Located/$count") == u8::from(statuses[0] == 200));
        statuses[0] == 200
    };
    assert!(is_readable());
    let secret = admin.create(
        "Document",
        json!({ "permission_id@odata.bind": closed, "Document_File": [{ "related_id@odata.bind": file }] }),
    );
    assert!(!is_readable());
    user.odata("GET", &format!("{file}/$value")).send().is(404);
    for link in [
        json!({ "native_file@odata.bind": file }),
        json!({ "native_file": id }),
        json!({ "Part_File": [{ "related_id": id }] }),
    ] {
        user.write("POST", "Part", link).is(404);
    }
    let open = admin.create("Part", json!({ "native_file@odata.bind": file }));
    assert!(is_readable());
    admin.odata("DELETE", &format!("Part('{open}')")).send().is(204);
    assert!(!is_readable());
    admin.odata("DELETE", &format!("Document('{secret}')")).send().is(204);
    assert!(!is_readable());
    admin.reads(&id, b"drawing");
}

#[test]
fn a_mere_readers_link_is_kept_but_grants_nothing_and_blocks_nothing() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let ((ann, _), (bob, bobs_id)) = (admin.add_user("ann"), admin.add_user("bob"));
    let (carol, _) = admin.add_user("carol");
    let (transaction, id) = ann.stage(b"drawing");
    let file = json!({ "id": id, "filename": "a.stp", "@chunkvault.private": true });
    ann.commit_json(&transaction, "File", &file).send().is(200);
    let guard = permission(&admin, &bobs_id, "get");
    let document = admin.create("Document", json!({ "permission_id@odata.bind": guard, "native_file": id }));
    let located = column(&bob, "Located", "id")[0].clone();
    let note = bob.create("Note", json!({ "main_file": id, "copy_id": located, "Note_File": [{ "related_id": id }] }));
    bob.create("Note", json!({ "row_id": column(&bob, "Note_File", "id")[0] }));
    let shown = format!("Note('{note}')?$select=main_file&$expand=Note_File");
    assert_eq!(bob.get(&shown)["main_file@aras.id"], id);
    carol.download(&id).send().is(404);
    // Even an admin who sends the note back as it was read changes nothing.
    admin.write("PATCH", &format!("Note('{note}')"), json!({ "main_file": id })).is(200);
    admin.odata("DELETE", &format!("Document('{document}')")).send().is(204);
    bob.download(&id).send().is(404);

    ann.delete_file(&id);
    server.await_trashed(&id);
    server.run_as("ann", &["restore", &id]).ok();
    let restored = admin.get(&shown);
    assert_eq!((&restored["main_file@aras.id"], restored["Note_File"].as_array().unwrap().len()), (&json!(id), 1));
    bob.download(&id).send().is(404);
    ann.reads(&id, b"drawing");
}

#[test]
fn a_private_upload_is_its_creators_until_it_is_attached() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let ((ann, _), (bob, _)) = (admin.add_user("ann"), admin.add_user("bob"));
    std::fs::write(server.dir.path().join("draft.stp"), b"draft").unwrap();
    let id = server.run_as("ann", &["upload", "--private", "draft.stp"]).ok()[..32].to_string();
    bob.download(&id).send().is(404);
    ann.reads(&id, b"draft");
    admin.reads(&id, b"draft");
    ann.create("Document", json!({ "native_file": id }));
    bob.reads(&id, b"draft");
    ann.write("POST", "Note", json!({ "@chunkvault.private": true })).is(400).says("only a File");
}

#[test]
fn passwords_and_their_hashes_never_leave() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let created = admin.write("POST", "User", json!({ "login_name": "designer", "password": "hunter2" })).is(201);
    let replies = [
        created,
        admin.odata("GET", "User?$select=*,password").send(),
        admin.aml(r#"<Item type="User" action="get"/>"#),
    ];
    assert!(replies.iter().all(|reply| {
        ["hunter2", "argon2", &md5_hex("hunter2").to_lowercase()].iter().all(|secret| !reply.text().contains(secret))
    }));
    assert_eq!(admin.get("User/$count?$filter=password ne null"), 0);
    for path in files_under(&server.data) {
        assert!(memchr::memmem::find(&std::fs::read(path).unwrap_or_default(), b"hunter2").is_none());
    }
}

#[test]
fn the_audit_log_names_who_has_failed_to_sign_in_and_who_has_changed_access() {
    let server = Server::new(&["--log-format", "json", "--trusted-proxies", "127.0.0.1"])
        .with("RUST_LOG", "audit=info")
        .started();
    let admin = server.admin();
    token_request(&server.url, "ann\nforged", "hunter2").header("X-Forwarded-For", "203.0.113.9").send().is(400);
    let begin = request("POST", &format!("{}/vault/odata/vault.BeginTransaction?token=1", server.url));
    begin.header("AUTHUSER", "admin").header("AUTHPASSWORD", "hunter2").send().is(401);
    let form: [(&str, &[u8]); 2] = [("AUTHUSER", b"bob"), ("AUTHPASSWORD", b"hunter2")];
    request("POST", &format!("{}/vault/vaultserver.aspx", server.url)).form(&form).send().is(401);
    Api::with_token(&server.url, "cvk_hunter2").odata("GET", "Part").send().is(401);

    let (ann, anns_id) = admin.add_user("ann");
    let user = format!("User('{anns_id}')");
    admin.write("PATCH", &user, json!({ "is_admin": true, "note": "hunter2", "login_name": "Ann" })).is(200);
    admin.write("POST", "Vault", json!({ "name": "undone", "Row": [{ "": 1 }] })).is(400);
    let key = ann.request("POST", "/Server/ApiKeys").json_body(&json!({ "name": "script" })).send().json();
    admin.request("DELETE", &format!("/Server/ApiKeys/{}", key["id"].as_str().unwrap())).send().is(204);
    let guard = permission(&admin, &anns_id, "get");
    let part = admin.create("Part", json!({}));
    admin.write("PATCH", &format!("Part('{part}')"), json!({ "permission_id@odata.bind": guard })).is(200);
    admin.create(&format!("Vault('{VAULT_ID}')/ReplicationRule"), json!({ "name": "nightly" }));
    admin.write("PATCH", &format!("Vault('{VAULT_ID}')"), json!({ "name": "Main" })).is(200);
    ann.reads(&ann.upload(b"solid"), b"solid");
    admin.odata("DELETE", &user).send().is(204);

    let log = server.log();
    let summary = |line: &str| {
        let line: Value = serde_json::from_str(line).unwrap();
        let fields = ["event", "client", "with", "login", "name"].map(|name| line[name].as_str());
        fields.into_iter().flatten().filter(|text| text.len() != 32).collect::<Vec<_>>().join(" ")
    };
    let expected = [
        "sign_in_failed 203.0.113.9 password ann\nforged",
        "sign_in_failed 127.0.0.1 password admin",
        "sign_in_failed 127.0.0.1 password bob",
        "sign_in_failed 127.0.0.1 token",
        "user_added admin ann",
        "user_changed admin Ann",
        "key_added Ann script",
        "key_deleted admin script",
        "permission_added admin",
        "permission_changed admin",
        "access_changed admin",
        "rule_added admin nightly",
        "vault_changed admin Main",
        "commit Ann",
        "download Ann",
        "user_deleted admin Ann",
    ];
    assert_eq!(log.lines().map(summary).collect::<Vec<_>>(), expected);
    assert!(
        log.contains("is_admin=true, login_name, note, was ann")
            && log.contains(&format!("Access row added for {anns_id} (Ann), can_get=true"))
    );
    assert!(!log.contains("hunter2") && !log.contains(key["key"].as_str().unwrap()));
}
