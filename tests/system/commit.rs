//! The commit of the OData route.

use crate::harness::*;

#[test]
fn the_item_server_keeps_the_digest_that_the_vault_measured_whatever_the_client_says() {
    let server = Server::new(&[]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    let api = server.admin();
    let (claimed, measured) = ("0".repeat(32), format!("{:032x}", xxhash_rust::xxh3::xxh3_128(b"bytes")));
    for route in ROUTES {
        let (transaction, id) = api.stage(b"bytes");
        let commit = match route {
            Route::OData => api.commit_json(
                &transaction,
                "File",
                &json!({ "id": id, "filename": "a", "@chunkvault.xxh3": claimed }),
            ),
            Route::Soap => api.commit_aml(
                &transaction,
                &file_aml(&id, "a", &format!("<chunkvault.xxh3>{claimed}</chunkvault.xxh3>")),
            ),
        };
        assert!(!commit.send().succeeds().text().contains("chunkvault."));
        let as_the_vault_sees_it = Api::sign_in(&server.url, "vault", SERVICE_PASSWORD).get(&format!("File('{id}')"));
        assert_eq!(as_the_vault_sees_it["@chunkvault.origin"]["xxh3"], measured);
    }
}

/// As clients read a reply: from the first `{` to the last `}`.
fn cut_json(reply: &Message) -> Value {
    let text = reply.text();
    serde_json::from_str(&text[text.find('{').unwrap()..=text.rfind('}').unwrap()]).unwrap()
}

#[test]
fn the_usual_commit_gets_200_with_the_file_item() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let reply = api
        .commit_json(
            &transaction,
            "http://elsewhere.invalid/alias/Server/odata/File",
            &file_json(&id, "Müller 図.stp", 5),
        )
        .send()
        .is(200);
    assert!(reply.get("Content-Type").unwrap().starts_with("multipart/mixed; boundary="));
    assert_eq!((&cut_json(&reply)["id"], &cut_json(&reply)["filename"]), (&json!(id), &json!("Müller 図.stp")));
    assert_eq!(api.progress(&transaction).json()["state"], "committed");
}

#[test]
fn every_known_shape_of_batch_is_taken() {
    let server = Server::start(&[]);
    let api = server.admin();
    let shapes: [fn(String) -> String; 11] = [
        |body| body.replace("POST File", "POST /Server/odata/File"),
        |body| body.replace("POST File", "POST /odata/file"),
        |body| body.replace(" HTTP/1.1", ""),
        |body| body.replace("application/json\r\n", "application/json\r\nContent-Length: 3\r\n"),
        |body| body.replace("Content-Type: application/json\r\n", ""),
        |body| format!("This is a preamble.\r\n{body}\r\nAnd an epilogue.\r\n"),
        |body| body.replace("\r\n", "\n"),
        |body| format!("\u{feff}{}", body.replace("\r\n{", "\r\n\u{feff}{")),
        |body| body.replace("Located", "located"),
        |body| body.replace("\"file_size\":5", "\"file_size\":\"5\""),
        |body| {
            multipart(
                "batch_1",
                &[format!("Content-Type: multipart/mixed; boundary=inner\r\n\r\n{}", body.replace("batch_1", "inner"))],
            )
        },
    ];
    for shape in shapes {
        let (transaction, id) = api.stage(b"solid");
        let usual = api.commit_json(&transaction, "File", &file_json(&id, "a.stp", 5));
        let body = shape(usual.text());
        usual.header("Content-Type", "Multipart/Mixed;boundary=\"batch_1\"").body(body).send().is(200);
        api.reads(&id, b"solid");
    }
}

#[test]
fn a_nested_file_is_completed_and_all_else_passes_unchanged() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let document = format!(
        r#"{{"mass": 1.10000000000000000001, "Document File": [{{"related_id": {{"id": "{id}", "filename": "a.stp"}}}}]}}"#
    );
    let reply = api
        .bare_commit(&transaction)
        .batch(&[part("POST /odata/Document", document)])
        .header("Prefer", "return=minimal")
        .send()
        .is(204);
    let document = reply.get("Location").unwrap().rsplit('/').next().unwrap();
    api.odata("GET", document).send().says("1.10000000000000000001");
    let file = api.get(&format!("File('{id}')?$expand=Located($select=related_id)"));
    assert_eq!((&file["file_size"], &file["Located"][0]["related_id@aras.id"]), (&json!(5), &json!(VAULT_ID)));
}

#[test]
fn a_commit_that_contradicts_the_upload_is_refused_and_can_be_mended() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let with = |name: &str, value: Value| {
        let mut file = file_json(&id, "a.stp", 5);
        file[name] = value;
        api.commit_json(&transaction, "File", &file).send()
    };
    with("file_size", json!(4)).fails(400, "size_mismatch");
    with("checksum", json!(md5_hex("other"))).fails(400, "checksum_mismatch");
    with("Located", json!([{ "related_id": new_id() }])).fails(400, "bad_request").says(VAULT_ID);
    with("id", json!(new_id())).fails(400, "file_incomplete");
    api.commit_json(&transaction, "Part", &json!({ "name": "no file" }))
        .send()
        .fails(400, "bad_request")
        .says("names no File");
    let unescaped = format!("{{\"id\": \"{id}\",\n \"filename\": \"a\" \"file_size\": 5}}");
    api.bare_commit(&transaction)
        .batch(&[part("POST File", unescaped)])
        .send()
        .fails(400, "bad_request")
        .says("line 2 column");
    let whole = api.commit(&transaction, &[&id]);
    whole.clone().body(&whole.body[..whole.body.len() - 3]).send().fails(400, "bad_request").says("cut short");
    with("checksum", json!(md5_hex("solid").to_lowercase())).is(200);
    api.reads(&id, b"solid");
}

#[test]
fn a_dropped_last_byte_is_refused_with_the_missing_range() {
    let server = Server::start(&[]);
    let (api, bytes) = (server.admin(), content("dropped", 10_001));
    let (transaction, id) = (api.begin(), new_id());
    api.chunk(&transaction, &id, 0, &bytes[..10_000], 10_001).send().is(200);
    let commit = api.commit_json(&transaction, "File", &file_json(&id, "a.stp", 10_001));
    commit.send().fails(400, "file_incomplete").says("10000-10000");
    api.chunk(&transaction, &id, 10_000, &bytes[10_000..], 10_001).send().is(200);
    commit.send().is(200);
    api.reads(&id, &bytes);
}

#[test]
fn uploads_that_the_batch_does_not_name_are_discarded() {
    let server = Server::start(&[]);
    let api = server.admin();
    let ((transaction, id), unnamed) = (api.stage(b"named"), new_id());
    api.send_file(&transaction, &unnamed, b"unnamed");
    api.commit(&transaction, &[&id]).send().is(200);
    api.download(&unnamed).send().is(404);
    eventually("staging is empty", || server.staged_files() == 0);
    assert!(server.stored("", &unnamed).is_empty());
}

#[test]
fn a_failed_part_becomes_the_status_and_nothing_lands() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let parts = [
        part("POST File", file_json(&id, "a.stp", 5)),
        part(&format!("PATCH Part('{}')", new_id()), json!({ "name": "x" })),
    ];
    api.bare_commit(&transaction).batch(&parts).send().fails(404, "not_found");
    assert!(!api.has_file(&id) && server.stored("", &id).is_empty());
    assert_eq!(api.progress(&transaction).json()["state"], "open");
    let parts = [parts[0].clone(), part("POST Part", json!({ "native_file@odata.bind": "$1" }))];
    api.bare_commit(&transaction).batch(&[change_set(&parts)]).send().is(200);
    api.reads(&id, b"solid");
}

#[test]
fn a_repeated_commit_returns_the_first_success_and_is_applied_once() {
    let mut server = Server::start(&[]);
    let api = server.admin();

    for (count, description) in [(1, "short".to_string()), (2, "long ".repeat(5000))] {
        let (transaction, id) = api.stage(b"solid");
        let commit = api.commit_json(
            &transaction,
            "Document",
            &json!({ "description": description, "native_file": { "id": id, "filename": "a" } }),
        );
        let replies: Vec<_> = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(|| commit.send().is(200).body)).map(|sent| sent.join().unwrap()).into()
        });
        server.restart();
        assert!(replies.iter().all(|reply| *reply == commit.send().is(200).body));
        assert_eq!(api.get("Document/$count"), count);
        api.rollback(&transaction).send().fails(409, "transaction_committed");
    }
}

#[test]
fn a_second_transaction_cannot_take_a_stored_id() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (id, transaction) = (api.upload(b"original"), api.begin());
    api.send_file(&transaction, &id, b"impostor");
    api.commit(&transaction, &[&id]).send().fails(409, "file_id_taken");
    api.rollback(&transaction).send().is(200);
    api.reads(&id, b"original");
    assert_eq!(server.stored("files", &id).len(), 1);
}

#[test]
fn the_vault_vouches_only_for_the_files_that_it_has_verified() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (theirs, (transaction, id), ghost) = (api.upload(b"theirs"), api.stage(b"solid"), new_id());
    let located = json!({ "related_id": VAULT_ID, "source_id": theirs });
    for smuggled in [
        part("POST Located", &located),
        part("POST %4Cocated", &located),
        part(&format!("POST File('{theirs}')/Located"), &located),
        part(&format!("PATCH File('{ghost}')"), file_json(&ghost, "ghost", 1)),
        part("POST Part", json!({ "Located": [located] })),
        part("POST Part", json!({ "native_file": { "@odata.type": "#File", "id": ghost, "file_size": 1 } })),
        part("POST Part", json!({ "native_file": file_json(&ghost, "ghost", 1) })),
        part(
            "POST Part",
            json!({ "native_file": { "@odata.id": format!("File('{ghost}')"), "filename": "x", "file_size": 1, "Located ": [{ "related_id": VAULT_ID }] } }),
        ),
        part("POST File", format!(r#"{{"id": "{id}", "id": "{ghost}", "filename": "twice"}}"#)),
    ] {
        api.bare_commit(&transaction).batch(&[part("POST File", file_json(&id, "a.stp", 5)), smuggled]).send().is(400);
    }
    // The vault and the item server would each read these differently.
    for (line, body) in [
        ("POST File".into(), json!({ "id": id, "filename": "a", "id@": ghost })),
        ("POST File".into(), json!({ "id": id, "filename": "a", "file_size@": 9 })),
        ("POST Part".into(), json!({ "x@note": { "id": id, "filename": "a" } })),
        ("POST Part".into(), json!({ "created_by_id": { "id": id, "filename": "a" } })),
        (format!("DELETE Part('{ghost}')"), json!({ "native_file": { "id": id, "filename": "a" } })),
    ] {
        api.bare_commit(&transaction).batch(&[part(&line, body)]).send().fails(400, "bad_request");
    }
    let merged = json!({ "id": id, "filename": "a", "@aras.action": "merge" });
    api.commit_json(&transaction, "File", &merged).send().fails(400, "bad_request");
    assert!(!api.has_file(&id) && !api.has_file(&ghost));
}

#[test]
fn only_a_vault_creates_a_file_item() {
    let server = Server::start(&[]);
    let (api, file) = (server.admin(), file_json(&new_id(), "ghost", 1));
    api.write("POST", "File", file.clone()).fails(403, "forbidden");
    api.write("POST", "Part", json!({ "native_file": file })).fails(403, "forbidden");
    api.odata("POST", "File")
        .json_body(&file)
        .header("X-Vault-Authorization", format!("Bearer {}", api.token))
        .send()
        .is(403);
    api.aml(&file_aml(&new_id(), "ghost", "<file_size>1</file_size>")).says("only a vault");
}

#[test]
fn md5_always_fills_in_the_checksum() {
    let server = Server::start(&["--md5", "always"]);
    let api = server.admin();
    assert_eq!(api.get(&format!("File('{}')", api.upload(b"solid")))["checksum"], md5_hex("solid"));
}
