//! Begin and upload, with each habit of real clients.

use std::io::BufReader;

use crate::harness::*;

#[test]
fn chunks_arrive_in_any_order_and_in_parallel() {
    let server = Server::start(&[]);
    let (api, bytes) = (server.admin(), content("any order", 9 * MIB + 17));
    let (transaction, ids) = (api.begin(), [new_id(), new_id()]);
    std::thread::scope(|scope| {
        for (id, chunk_bytes) in ids.iter().zip([MIB, 700_001]) {
            for (index, chunk) in bytes.chunks(chunk_bytes).enumerate().rev() {
                let request = api.chunk(&transaction, id, index * chunk_bytes, chunk, bytes.len()).checksummed();
                scope.spawn(move || request.send().is(200));
            }
        }
    });
    api.commit(&transaction, &[&ids[0], &ids[1]]).send().is(200);
    ids.iter().for_each(|id| api.reads(id, &bytes));
    eventually("staging is empty", || server.staged_files() == 0);
}

#[test]
fn paths_query_names_and_ids_match_in_any_case_and_under_an_alias() {
    let server = Server::start(&[]);
    let api = server.admin();
    for root in ["/Vault/odata", "/odata", "/InnovatorServer/vault/ODATA", "/plm/odata"] {
        let transaction =
            api.transaction_in(&api.request("POST", &format!("{root}/VAULT.begintransaction")).send().is(200));
        let id = new_id();
        let upload = api.request("POST", &format!("{root}/vault.UploadFile?fileID={}", id.to_lowercase()));
        upload.header("TransactionId", transaction.to_uppercase()).body("bytes").send().is(200);
        api.commit(&transaction, &[&id.to_lowercase()]).send().is(200).says(&id);
        api.request("GET", &format!("/Alias/Vault/VaultServer.aspx?FILEID={id}")).send().is(200).says("bytes");
    }
}

#[test]
fn begin_takes_an_empty_or_json_body_of_any_type() {
    let server = Server::start(&[]);
    for (kind, body) in [("application/json", "{}"), ("text/plain", ""), ("application/x-www-form-urlencoded", "{}")] {
        let reply = server.admin().call("BeginTransaction", "").header("Content-Type", kind).body(body).send().is(200);
        assert_eq!(reply.json()["transactionId"].as_str().unwrap().len(), 32);
    }
}

#[test]
fn vaultid_is_refused_only_when_it_names_another_vault() {
    let server = Server::start(&[]);
    let begin = server.admin().call("BeginTransaction", "");
    for own in [VAULT_ID, &VAULT_ID.to_lowercase(), ""] {
        begin.clone().header("VAULTID", own).send().is(200);
    }
    begin.header("VAULTID", new_id()).send().fails(400, "wrong_vault").says(VAULT_ID);
}

#[test]
fn a_transaction_belongs_to_a_user_not_to_a_token() {
    let server = Server::start(&[]);
    let (first, renewed, (stranger, _)) = (server.admin(), server.admin(), server.admin().add_user("stranger"));
    assert_ne!(first.token, renewed.token);
    let (transaction, id) = (first.begin(), new_id());
    stranger.chunk(&transaction, &id, 0, b"planted", 7).send().fails(404, "transaction_not_found");
    renewed.send_file(&transaction, &id, b"drawing");
    stranger.rollback(&transaction).send().fails(404, "transaction_not_found");
    stranger.commit(&transaction, &[&id]).send().fails(404, "transaction_not_found");
    let older = first.commit(&transaction, &[&id]).without("Authorization").header("AUTHUSER", "admin");
    older.header("AUTHPASSWORD", md5_hex(ADMIN_PASSWORD)).header("DATABASE", "InnovatorSolutions").send().is(200);
    stranger.commit(&transaction, &[&id]).send().fails(404, "transaction_not_found");
}

#[test]
fn an_error_stands_at_the_top_level_and_again_under_error() {
    let server = Server::start(&[]);
    let reply = Api::with_token(&server.url, "nonsense").call("BeginTransaction", "").send().fails(401, "unauthorized");
    let mut body = reply.json();
    let nested = body.as_object_mut().unwrap().shift_remove("error").unwrap();
    assert_eq!(body, nested);
    assert_eq!(body["code"], "401");
    assert!(body["message"].is_string() && body["target"].is_string() && reply.get("WWW-Authenticate").is_some());
}

#[test]
fn a_browser_on_another_origin_may_call() {
    let server = Server::start(&[]);
    let preflight = request("OPTIONS", &format!("{}/vault/odata/vault.UploadFile", server.url))
        .header("Origin", "https://plm.example");
    let reply = preflight.header("Access-Control-Request-Headers", "authorization,transactionid").send().is(204);
    assert_eq!(reply.get("Access-Control-Allow-Origin"), Some("*"));
    assert_eq!(reply.get("Access-Control-Allow-Headers"), Some("authorization,transactionid"));
    assert_eq!(reply.get("Access-Control-Allow-Credentials"), None);
}

#[test]
fn expect_continue_is_answered_only_for_a_chunk_that_will_be_read() {
    let server = Server::start(&[]);
    let api = server.admin();
    let good = api.chunk(&api.begin(), &new_id(), 0, b"abc", 3).header("Expect", "100-continue");
    let stream = good.start(0).unwrap();
    Message::read(&mut BufReader::new(&stream), false).unwrap().is(100);
    good.finish(stream, 0).is(200);
    let unknown = good.header("transactionid", new_id());
    Message::read(&mut BufReader::new(unknown.start(0).unwrap()), true).unwrap().fails(404, "transaction_not_found");
}

#[test]
fn an_early_refusal_reaches_a_client_that_is_still_sending() {
    let server = Server::start(&[]);
    let large = server.admin().chunk(&new_id(), &new_id(), 0, &vec![7; 32 * MIB], 32 * MIB);
    large.send().fails(404, "transaction_not_found");
    large.clone().header("Expect", "100-continue").without("Authorization").send().fails(401, "unauthorized");
    large.chunked().send().fails(404, "transaction_not_found");
}

#[test]
fn chunked_encoding_works_with_and_without_a_range() {
    let server = Server::start(&[]);
    let (api, bytes) = (server.admin(), content("chunked", 300_000));
    let (transaction, ranged, whole) = (api.begin(), new_id(), new_id());
    api.chunk(&transaction, &ranged, 0, &bytes, bytes.len()).checksummed().chunked().send().is(200);
    let unranged = |bytes: &[u8]| {
        api.chunk(&transaction, &whole, 0, bytes, 0).without("Content-Range").checksummed().chunked().send()
    };
    unranged(&bytes).is(200);
    unranged(&bytes).is(200);
    unranged(&content("other", 300_000)).fails(409, "chunk_conflict");
    api.commit(&transaction, &[&ranged, &whole]).send().is(200);
    api.reads(&ranged, &bytes);
    api.reads(&whole, &bytes);
}

#[test]
fn an_empty_file_comes_in_four_ways() {
    let server = Server::start(&[]);
    let api = server.admin();
    for range in [Some("bytes 0--1/0"), Some("bytes */0"), Some(""), None] {
        let (transaction, id) = (api.begin(), new_id());
        if let Some(range) = range {
            let upload = api.chunk(&transaction, &id, 0, b"", 0).header("Content-Range", range);
            upload.header("Aras-Content-Range-Checksum", "46947589").send().is(200);
        }
        api.commit_json(&transaction, "File", &file_json(&id, "empty.txt", 0)).send().is(200);
        api.reads(&id, b"");
    }
}

#[test]
fn a_bad_chunk_is_refused_and_leaves_nothing_accepted() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    let chunk =
        |bytes: &[u8]| api.chunk(&transaction, &id, 0, bytes, 1).header("Aras-Content-Range-Checksum", "275094093");
    chunk(b"B").send().fails(400, "checksum_mismatch");
    chunk(b"A").header("Aras-Content-Range-Checksum-Type", "crc32").send().fails(400, "bad_request").says("crc32");
    chunk(b"A").header("Aras-Content-Range-Checksum", "-5").send().fails(400, "bad_request");
    chunk(b"A").body("AA").send().fails(400, "length_mismatch");
    chunk(b"A").body("AA").chunked().send().fails(400, "length_mismatch");
    chunk(b"A").header("Content-Range", "bytes 0-1/2").chunked().send().fails(400, "length_mismatch");
    for range in ["bytes 0-1/1", "bytes 1-0/2", "bytes 0-0/*", "0-0/1", "bytes 0-18446744073709551615/5"] {
        chunk(b"A").header("Content-Range", range).send().fails(400, "bad_request").says("Content-Range");
    }
    api.chunk(&transaction, "../../etc/passwd", 0, b"A", 1).send().fails(400, "bad_request").says("32 hex digits");
    assert_eq!(api.progress(&transaction).json()["files"][0]["received"], json!([]));
    chunk(b"A").send().is(200);
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, b"A");
}

#[test]
fn content_disposition_is_never_a_reason_to_refuse() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    for header in
        [&b"attachment; filename*=utf-8''a;b 'c'.stp"[..], b"attachment;filename*=utf-8''M\xfcller.stp", b"%zz\""]
    {
        api.chunk(&transaction, &id, 0, b"A", 1).header("Content-Disposition", header).send().is(200);
    }
    api.commit(&transaction, &[&id]).send().is(200);
    assert!(api.download(&id).send().get("Content-Disposition").unwrap().contains("part.stp"));
}

#[test]
fn resent_chunk_counts_once() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    for offset in [0, 0, 6, 0] {
        api.chunk(&transaction, &id, offset, b"abc", 12).send().is(200);
    }
    let expected = json!({ "state": "open", "files": [{ "id": id, "size": 12, "received": [[0, 2], [6, 8]], "missing": [[3, 5], [9, 11]] }] });
    assert_eq!(api.progress(&transaction).json(), expected);
}

#[test]
fn accepted_bytes_never_change() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    api.chunk(&transaction, &id, 2, b"cdef", 8).send().is(200);
    api.chunk(&transaction, &id, 0, b"XXXXXXXX", 8).send().fails(409, "chunk_conflict");
    api.chunk(&transaction, &id, 2, b"XXXX", 8)
        .header("Aras-Content-Range-Checksum", "1")
        .send()
        .fails(409, "chunk_conflict");
    api.chunk(&transaction, &id, 0, b"ab", 9).send().fails(400, "size_mismatch");
    api.chunk(&transaction, &id, 0, b"abcdefgh", 8).send().is(200);
    api.commit(&transaction, &[&id]).send().is(200);
    api.chunk(&transaction, &id, 0, b"XX", 8).send().fails(409, "transaction_committed");
    api.reads(&id, b"abcdefgh");
}

#[test]
fn a_retry_takes_over_from_a_stalled_request_whose_late_bytes_change_nothing() {
    let server = Server::start(&[]);
    let (api, bytes) = (server.admin(), content("retry", 3 * MIB));
    let (transaction, id) = (api.begin(), new_id());
    let stalled = api.chunk(&transaction, &id, 0, &content("stalled", 3 * MIB), bytes.len());
    let stream = stalled.start(2 * MIB + 5).unwrap();
    eventually("the stalled request has written", || server.staged_files() == 1);
    api.send_file(&transaction, &id, &bytes);
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(stalled.finish(stream, 2 * MIB + 5).status(), 409);
    api.reads(&id, &bytes);
}

#[test]
fn rollback_discards_everything_and_can_be_repeated() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"draft");
    api.rollback(&transaction).send().is(200);
    api.rollback(&transaction).send().is(200);
    assert_eq!(server.staged_files(), 0);
    api.commit(&transaction, &[&id]).send().fails(404, "transaction_not_found").says("rolled back");
}

#[test]
fn an_abandoned_transaction_expires_and_an_active_one_does_not() {
    let server = Server::start(&["--transaction-ttl", "3s"]);
    let api = server.admin();
    let ((abandoned, _), (active, id)) = (api.stage(b"abandoned"), api.stage(b"active"));
    eventually("the idle transaction expires", || {
        api.send_file(&active, &id, b"active");
        api.progress(&abandoned).status() == 404
    });
    api.progress(&abandoned).says("expired");
    assert_eq!(server.staged_files(), 1);
    api.commit(&active, &[&id]).send().is(200);
}

#[test]
fn an_encoded_body_is_refused_and_nothing_of_it_is_stored() {
    let server = Server::start(&[]);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        let (transaction, id) = (api.begin(), new_id());
        let encoded = api.chunk(&transaction, &id, 0, b"\x1f\x8b...", 5);
        for encoding in ["gzip", "GZIP", "deflate", "br", "identity, zstd", "something-new"] {
            let refusal =
                encoded.clone().header("Content-Encoding", encoding).send().fails(415, "unsupported_encoding");
            assert_eq!(refusal.get("Accept-Encoding"), Some("identity"));
        }
        encoded.chunked().header("Transfer-Encoding", "gzip, chunked").send().fails(415, "unsupported_encoding");
        // Neither of these changes a byte, and clients do send them.
        for encoding in ["identity", "UTF-8"] {
            api.chunk(&transaction, &id, 0, b"solid", 5).header("Content-Encoding", encoding).send().is(200);
        }
        api.commit(&transaction, &[&id]).header("Content-Encoding", "gzip").send().fails(415, "unsupported_encoding");
        api.commit(&transaction, &[&id]).send().succeeds();
        api.reads(&id, b"solid");
    }
    let (api, id) = (server.admin().on(Route::Soap), new_id());
    let aml = envelope(&file_aml(&id, "a.stp", ""));
    let form = api.call("ApplyItem", "").form(&[(&id, b"c29saWQ="), ("XMLdata", aml.as_bytes())]);
    let in_base64 = form.text().replacen("\r\n\r\n", "\r\nContent-Transfer-Encoding: base64\r\n\r\n", 1);
    form.body(in_base64).send().fails(415, "unsupported_encoding");
}
