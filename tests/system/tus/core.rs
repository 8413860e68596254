//! Creating an upload, appending to it, and asking where it stands.

use super::serve;
use crate::harness::*;

#[test]
fn it_is_off_until_it_is_listed() {
    let server = Server::start(&[]);
    server.admin().creation(5).send().is(404);
    assert_eq!(request("OPTIONS", &format!("{}/tus/", server.url)).send().get("Tus-Version"), None);
    Server::new(&["--protocols", "tus,ftp"]).refuses_to_start("expected some of tus, maximo and aris");
}

#[test]
fn options_need_no_credentials_and_a_page_elsewhere_can_read_every_header() {
    let (server, api) = serve(&["--max-file-size", "1000"]);
    for path in ["/tus", "/tus/", "/InnovatorServer/tus/"] {
        let options = request("OPTIONS", &format!("{}{path}", server.url)).send().is(204);
        assert_eq!([options.get("Tus-Version"), options.get("Tus-Max-Size")], [Some("1.0.0"), Some("1000")]);
        assert_eq!(options.get("Tus-Extension").unwrap().split(',').count(), 7);
    }
    let upload = api.creation(5).metadata(&[("a", "b")]).send().created();
    let head = api.tus("HEAD", &upload.path).header("Origin", "https://app.example.com").send();
    let exposed = head.get("Access-Control-Expose-Headers").unwrap().to_lowercase();
    let own = head
        .headers
        .iter()
        .filter(|(name, _)| ["upload-", "tus-", "file-"].iter().any(|start| name.starts_with(start)));
    assert_eq!(own.filter(|(name, _)| exposed.contains(name)).count(), 6);
}

#[test]
fn the_last_byte_makes_the_file_that_the_creation_has_named() {
    let (mut server, api) = serve(&[]);
    let (bytes, long) = (content("tus", 5 * MIB), "\"long\" ".repeat(1000));
    let creation =
        api.creation(bytes.len()).metadata(&[("name", "other"), ("filename", "Gehäuse.stp"), ("note", &long)]);
    let reply = creation.send();
    assert!(reply.get("Location").unwrap().starts_with(&format!("{}/tus/", server.url)));
    let upload = reply.created();
    assert_eq!(api.patch(&upload, 0, &bytes[..1001]).send().is(204).offset(), 1001);
    assert_eq!(api.patch(&upload, 1001, &bytes[1001..3 * MIB]).chunked().send().is(204).offset(), 3 * MIB);
    assert!(!api.has_file(&upload.file));

    for expected_offset in [3 * MIB, 5 * MIB] {
        server.restart();
        let head = api.head(&upload).is(200);
        assert_eq!((head.offset(), head.get("Upload-Length")), (expected_offset, Some("5242880")));
        assert_eq!(head.get("Upload-Metadata"), creation.get("Upload-Metadata"));
        assert_eq!([head.get("Cache-Control"), head.get("File-Id")], [Some("no-store"), Some(&*upload.file)]);
        assert_eq!(api.patch(&upload, expected_offset, &bytes[expected_offset..]).send().is(204).offset(), 5 * MIB);
    }
    api.reads(&upload.file, &bytes);
    assert_eq!(api.get(&format!("File('{}')", upload.file))["filename"], "Gehäuse.stp");
    eventually("staging is empty", || server.staged_files() == 0);
}

#[test]
fn an_empty_file_is_committed_by_its_creation_and_a_nameless_one_is_called_by_its_id() {
    let (_server, api) = serve(&[]);
    let upload = api.creation(0).header("Upload-Metadata", "").send().created();
    api.reads(&upload.file, b"");
    assert_eq!(api.get(&format!("File('{}')", upload.file))["filename"], upload.file);
    assert_eq!(api.head(&upload).get("Upload-Length"), Some("0"));
    api.patch(&upload, 0, b"").send().is(204);
}

#[test]
fn a_folder_places_the_file_for_whoever_may_write_there() {
    let (_server, admin) = serve(&[]);
    let (ann, _) = admin.add_user("ann");
    admin.put("/pump/first.stp", b"first");
    admin.grant("/pump", &[("ann", "read")]);
    let upload = ann.creation(5).metadata(&[("name", "a.stp"), ("folder", "pump/rev 2/")]).send().created();
    ann.patch(&upload, 0, b"solid").send().is(403);
    assert_eq!(ann.head(&upload).offset(), 4);

    admin.grant("/pump", &[("ann", "write")]);
    ann.patch(&upload, 4, b"x").send().fails(409, "chunk_conflict");
    assert_eq!(ann.patch(&upload, 4, b"d").send().is(204).offset(), 5);
    assert_eq!(admin.entry("/pump/rev 2/a.stp")["content"]["file"], upload.file);
    for (name, folder) in [("a/b", "/pump"), ("a", "/pump/../up"), ("..", "/")] {
        ann.creation(5).metadata(&[("name", name), ("folder", folder)]).send().fails(400, "bad_request");
    }
}

#[test]
fn wrong_requests_are_refused_and_change_nothing() {
    let (server, api) = serve(&["--max-file-size", "100"]);
    let upload = api.creation(6).tus_bytes(b"abc").send().created();
    let (patch, creation) = (api.patch(&upload, 3, b"def"), api.creation(6));
    let wrong = [
        (creation.clone().without("Authorization"), 401, "unauthorized"),
        (creation.clone().without("Tus-Resumable"), 412, "precondition_failed"),
        (creation.clone().without("Upload-Length"), 400, "bad_request"),
        (creation.clone().header("Upload-Defer-Length", "1"), 400, "bad_request"),
        (api.deferred_creation().header("Upload-Defer-Length", "2"), 400, "bad_request"),
        (creation.clone().header("Upload-Length", "-1"), 400, "bad_request"),
        (creation.clone().header("Upload-Metadata", "filename a.stp"), 400, "bad_request"),
        (creation.clone().tus_bytes(b"1234567"), 413, "body_too_large"),
        (api.creation(101), 413, "file_too_large"),
        (api.tus("PUT", &upload.path), 405, "method_not_allowed"),
        (patch.clone().header("Tus-Resumable", "0.2.2"), 412, "precondition_failed"),
        (patch.clone().header("Content-Type", "text/plain"), 415, "unsupported_media_type"),
        (patch.clone().header("Content-Encoding", "gzip"), 415, "unsupported_encoding"),
        (patch.clone().without("Upload-Offset"), 400, "bad_request"),
        (patch.clone().header("Upload-Length", "7"), 400, "size_mismatch"),
        (api.patch(&upload, 2, b"cdef"), 409, "offset_mismatch"),
        (api.patch(&upload, 4, b"ef"), 409, "offset_mismatch"),
        (api.patch(&upload, usize::MAX, b"e"), 409, "offset_mismatch"),
        (api.patch(&upload, 3, b"defg"), 413, "body_too_large"),
        (api.patch(&upload, 3, b"defg").chunked(), 413, "body_too_large"),
        (api.add_user("ann").0.patch(&upload, 3, b"def"), 404, "transaction_not_found"),
        (api.tus("DELETE", "/tus/unknown"), 404, "transaction_not_found"),
        (api.tus("DELETE", &format!("/tus/{}", api.begin())), 404, "transaction_not_found"),
        (api.tus("GET", &upload.path), 400, "bad_request"),
    ];
    for (request, status, code) in wrong {
        assert_eq!(request.send().fails(status, code).get("Tus-Resumable"), Some("1.0.0"));
    }
    api.chunk(&upload.path["/tus/".len()..], &upload.file, 3, b"def", 6).send().fails(400, "bad_request");
    assert_eq!((api.head(&upload).offset(), &server.status()["open_transactions"]), (3, &json!(2)));

    let overridden = api.tus("POST", &upload.path).header("X-HTTP-Method-Override", "PATCH");
    overridden.header("Upload-Offset", "3").tus_bytes(b"def").send().is(204);
    api.reads(&upload.file, b"abcdef");
    api.patch(&upload, 3, b"def").send().fails(409, "offset_mismatch");
    api.patch(&upload, 6, b"g").send().is(413);
}
