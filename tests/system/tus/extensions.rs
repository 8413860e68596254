//! Deferred lengths, checksums, expiry, termination and concatenation.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::serve;
use crate::harness::*;

#[test]
fn a_length_can_be_given_late_and_only_once() {
    let s3 = S3::start();
    for mut server in [Server::start(&TUS), Server::new(&TUS).on_s3(&s3.url).started()] {
        let (api, bytes) = (server.admin(), content("deferred", 20 * MIB + 5));
        let upload = api.deferred_creation().tus_bytes(&bytes[..MIB]).send().created();
        server.restart();
        api.patch(&upload, MIB, &bytes[MIB..18 * MIB]).chunked().send().is(204);
        let head = api.head(&upload);
        assert_eq!((head.get("Upload-Defer-Length"), head.get("Upload-Length")), (Some("1"), None));

        let declare = |length: usize| api.patch(&upload, 18 * MIB, b"").header("Upload-Length", length.to_string());
        declare(MIB).send().fails(400, "size_mismatch");
        declare(bytes.len()).without("Content-Type").send().is(204);
        server.restart();
        declare(bytes.len() + 1).send().fails(400, "size_mismatch");
        api.patch(&upload, 18 * MIB, &bytes[18 * MIB..]).send().is(204);
        api.reads(&upload.file, &bytes);
    }
}

#[test]
fn a_late_length_commits_what_is_there_without_what_a_refused_body_has_left() {
    let (server, api) = serve(&[]);
    for bytes in [content("kept", 3 * MIB), Vec::new()] {
        let upload = api.deferred_creation().tus_bytes(&bytes).send().created();
        api.patch(&upload, bytes.len(), &content("junk", 5 * MIB))
            .header("Upload-Checksum", "sha1 AAAA")
            .send()
            .is(460);
        api.patch(&upload, bytes.len(), b"").header("Upload-Length", bytes.len().to_string()).send().is(204);
        api.reads(&upload.file, &bytes);
        eventually("the blob is whole", || std::fs::read(&server.stored("files", &upload.file)[0]).unwrap() == bytes);
    }
}

#[test]
fn a_body_with_a_checksum_counts_whole_or_not_at_all() {
    let (_server, api) = serve(&[]);
    let digests = [
        ("md5", "XrY7u+Ae7tCTyyK7j1rNww=="),
        ("sha1", "Kq5sNclPz7QV2+lfQIuc6R7oRu0="),
        ("sha256", "uU0nuZNNPgilLlLX2n2r+sSE7+N6U4DukIj3rOLvzek="),
        ("sha512", "MJ7MSJwS1utMxA9QyQLytNDtd+5RGnx6m808qG1M2G+YndNbxf9JlnDaNCVbRbDP2DDoH2Bdz33FVC6TrpzXbw=="),
    ];
    for (algorithm, digest) in digests {
        let upload = api.creation(11).send().created();
        let patch = |bytes| api.patch(&upload, 0, bytes).header("Upload-Checksum", format!("{algorithm} {digest}"));
        patch(b"hello WORLD").send().fails(460, "checksum_mismatch");
        assert_eq!(api.head(&upload).offset(), 0);
        patch(b"hello world").send().is(204);
        api.reads(&upload.file, b"hello world");
    }

    let (upload, bytes) = (api.creation(4 * MIB).send().created(), content("checked", 4 * MIB));
    let md5 = STANDARD.encode(<md5::Md5 as md5::Digest>::digest(&bytes));
    let patch = api.patch(&upload, 0, &bytes).header("Upload-Checksum", format!("md5 {md5}"));
    patch.clone().body("").header("Upload-Checksum", "crc7 AAAA").send().fails(400, "bad_request");
    let mut slow = patch.start(MIB).unwrap();
    pause(1200);
    slow.write_all(&bytes[MIB..2 * MIB]).unwrap();
    drop(slow);
    assert_eq!(api.head(&upload).offset(), 0);
    patch.send().is(204);
    api.reads(&upload.file, &bytes);
}

#[test]
fn an_idle_upload_expires_when_it_has_said() {
    let (server, api) = serve(&["--transaction-ttl", "3s"]);
    let reply = api.creation(6).tus_bytes(b"abc").send();
    let expires = httpdate::parse_http_date(reply.get("Upload-Expires").unwrap()).unwrap();
    let sent = httpdate::parse_http_date(reply.get("Date").unwrap()).unwrap();
    assert!((1..=4).contains(&expires.duration_since(sent).unwrap().as_secs()));
    let upload = reply.created();
    eventually("it has expired", || api.head(&upload).status() == 404);
    assert!(httpdate::parse_http_date(api.head(&upload).get("Date").unwrap()).unwrap() >= expires);
    assert_eq!(server.staged_files(), 0);
}

#[test]
fn termination_drops_an_unfinished_upload_and_never_a_file() {
    let (server, api) = serve(&[]);
    let upload = api.creation(6).tus_bytes(b"abc").send().created();
    let _stalled = api.patch(&upload, 3, b"def").start(1).unwrap();
    api.tus("DELETE", &upload.path).send().is(204);
    api.head(&upload).is(404);
    api.tus("DELETE", &upload.path).send().is(404);
    assert_eq!(server.staged_files(), 0);

    let stored = api.creation(3).tus_bytes(b"abc").send().created();
    api.tus("DELETE", &stored.path).send().fails(409, "transaction_committed");
    api.reads(&stored.file, b"abc");
}

#[test]
fn parts_are_joined_in_their_order_across_nodes_and_are_no_files_themselves() {
    let (items, s3) = (Server::items_only(), S3::start());
    let mut nodes = [(); 2].map(|()| Server::behind(&items.url, &TUS).on_s3(&s3.url).started());
    let [here, there] = nodes.each_ref().map(|node| items.admin().at(&node.url));
    let (large, small) = (content("large", 9 * MIB), b"small".as_slice());
    let (local, empty) = (here.partial(small), there.partial(b""));
    let remote = there.creation(large.len()).header("Upload-Concat", "partial").send().created();
    let joining = here.joining(&[&local, &remote, &empty, &local]).metadata(&[("filename", "joined.stp")]);
    joining.send().fails(400, "bad_request").says("not a complete partial");

    here.patch(&remote, 0, &large).send().is(204);
    let head = here.head(&remote);
    assert_eq!((head.offset(), head.get("Upload-Concat"), head.get("File-Id")), (large.len(), Some("partial"), None));
    assert_eq!(here.get("File/$count"), 0);
    items.admin().add_user("ann").0.at(&here.url).joining(&[&remote]).send().is(404);
    here.joining(&[&here.creation(1).send().created()]).send().is(400);
    nodes[1].kill();
    joining.send().fails(503, "node_unavailable");
    nodes[1].restart();

    let joined = joining.send().created();
    there.reads(&joined.file, &[small, &large, small].concat());
    let head = there.head(&joined);
    assert_eq!((head.offset(), head.get("Upload-Concat")), (large.len() + 10, joining.get("Upload-Concat")));
    there.patch(&joined, large.len() + 10, b"").send().is(403);
    assert_eq!([&local, &remote, &empty].map(|part| here.head(part).status()), [404; 3]);
}

#[test]
fn a_part_is_not_committed_by_itself_nor_joined_once_it_has_rotted() {
    let (server, api) = serve(&[]);
    let part = api.partial(b"solid");
    let transaction = &part.path["/tus/".len()..];
    let id = api.progress(transaction).json()["files"][0]["id"].take();
    api.commit(transaction, &[id.as_str().unwrap()]).send().fails(400, "bad_request").says("tus upload");
    flip_a_bit(&files_under(server.data.join("staging"))[0]);
    api.joining(&[&part]).send().is(500);
    assert_eq!(api.get("File/$count"), 0);
}
