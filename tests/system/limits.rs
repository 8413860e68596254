//! Each limit is a setting, is refused early, and is named in the refusal.

use std::io::{BufReader, Read, Write};
use std::net::TcpStream;

use crate::harness::*;

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    stream
}

#[test]
fn files_ranges_and_transactions_are_bounded() {
    let server = Server::start(&[
        "--max-file-size",
        "1kB",
        "--max-files",
        "2",
        "--max-ranges",
        "2",
        "--max-open-transactions",
        "2",
    ]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    api.chunk(&transaction, &id, 0, b"a", 1001).send().fails(413, "file_too_large").says("--max-file-size");
    api.chunk(&transaction, &id, 0, &[0; 1001], 0)
        .without("Content-Range")
        .chunked()
        .send()
        .fails(413, "file_too_large");
    for offset in [0, 2] {
        api.chunk(&transaction, &id, offset, b"a", 1000).send().is(200);
    }
    api.chunk(&transaction, &id, 4, b"a", 1000).send().fails(413, "too_many_ranges").says("--max-ranges");
    for offset in [1, 4] {
        api.chunk(&transaction, &id, offset, b"a", 1000).send().is(200);
    }
    api.send_file(&transaction, &new_id(), b"second");
    api.chunk(&transaction, &new_id(), 0, b"a", 1).send().fails(413, "too_many_files").says("--max-files");
    api.begin();
    api.call("BeginTransaction", "").send().fails(429, "too_many_transactions").says("--max-open-transactions");
    api.add_user("other").0.begin();
    api.rollback(&transaction).send().is(200);
    api.begin();
}

#[test]
fn bodies_headers_and_nesting_are_bounded() {
    let server = Server::start(&["--max-commit-size", "100kB"]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let long =
        api.commit_json(&transaction, "File", &json!({ "id": id, "filename": "a", "note": "x".repeat(100_000) }));
    long.send().fails(413, "body_too_large").says("--max-commit-size");
    long.chunked().send().fails(413, "body_too_large");
    api.bare_commit(&transaction).batch(&[part("POST Part", "[".repeat(50_000))]).send().is(413).says("--max-nesting");
    api.commit_aml(&transaction, &"<a>".repeat(20_000)).send().is(413).says("--max-nesting");
    api.odata("GET", &format!("Part?$filter={}", "(".repeat(10_000))).send().is(413).says("--max-nesting");
    api.commit(&transaction, &[&id])
        .header("X-Padding", "x".repeat(70_000))
        .send()
        .fails(431, "headers_too_large")
        .says("--max-header-size");
    let deep = (0..60).fold(json!({ "id": id, "filename": "a" }), |inner, _| json!({ "child": inner }));
    api.commit_json(&transaction, "Part", &deep).send().is(200);
}

#[test]
fn uploads_stop_under_the_free_disk_floor_while_downloads_and_rollbacks_go_on() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let (stored, (doomed, _), (waiting, id)) = (api.upload(b"stored"), api.stage(b"doomed"), api.stage(b"waiting"));
    server.flags = vec!["--min-free-disk".into(), "100PB".into()];
    server.restart();
    api.call("BeginTransaction", "").send().fails(507, "disk_full").says("--min-free-disk");
    api.chunk(&waiting, &new_id(), 0, b"a", 1).send().fails(507, "disk_full");
    api.reads(&stored, b"stored");
    api.rollback(&doomed).send().is(200);
    api.commit(&waiting, &[&id]).send().is(200);
}

#[test]
fn slow_headers_and_silent_bodies_are_dropped() {
    let server = Server::start(&["--header-timeout", "2s", "--body-timeout", "1s"]);
    let api = server.admin();
    let mut trickle = connect(&server);
    trickle.write_all(b"GET /healthz HTTP/1.1\r\nX-Slow: ").unwrap();
    eventually("the trickle is cut off", || trickle.write_all(b"x").is_err());
    assert_eq!(connect(&server).read(&mut [0]).unwrap(), 0);
    let (transaction, id) = (api.begin(), new_id());
    let silent = api.chunk(&transaction, &id, 0, b"solid", 5).start(2).unwrap();
    Message::read(&mut BufReader::new(silent), true).unwrap().fails(408, "body_timeout");
    api.send_file(&transaction, &id, b"solid");
}

#[test]
fn idle_and_stalled_connections_make_way_for_new_ones() {
    let server = Server::start(&["--max-connections", "4", "--header-timeout", "1h", "--body-timeout", "1h"]);
    let api = server.admin();
    let transaction = api.begin();
    let succeeds = || api.call("BeginTransaction", "").try_send().is_ok_and(|reply| reply.status() == 200);
    let mut idle = Vec::new();
    eventually("a connection is refused", || {
        idle.extend((0..4).map(|_| connect(&server)));
        api.request("GET", "/healthz")
            .try_send()
            .is_ok_and(|reply| reply.status() == 503 && reply.text().contains("--max-connections"))
    });
    eventually("a new connection is served", succeeds);
    drop(idle);
    eventually("the places are free", || {
        api.request("GET", "/metrics").try_send().is_ok_and(|reply| reply.text().contains("connections 1\n"))
    });
    let stalled: Vec<_> =
        (0..6).map(|_| api.chunk(&transaction, &new_id(), 0, b"solid", 5).start(1).unwrap()).collect();
    eventually("a new connection is served", succeeds);
    drop(stalled);
    eventually("the last check has a place", succeeds);
}

#[test]
fn little_is_staged_before_the_caller_is_known() {
    let server = Server::start(&["--max-anonymous-size", "2MiB", "--max-anonymous-total", "3MiB"]);
    let (api, id, bytes) = (server.admin(), new_id(), content("anonymous", 3 * MIB));
    let (aml, bearer) = (envelope(&file_aml(&id, "a.stp", "")), format!("Bearer {}", api.token));
    let bare = api.on(Route::Soap).call("ApplyItem", "").without("Authorization");
    let late = |size| {
        bare.clone().form(&[(&id, &bytes[..size]), ("XMLdata", aml.as_bytes()), ("Authorization", bearer.as_bytes())])
    };
    late(3 * MIB).send().fails(413, "body_too_large").says("--max-anonymous-size");
    eventually("staging is empty", || server.staged_files() == 0);
    let nearly = 2 * MIB - 100_000;
    let before = server.status()["received_bytes"].as_u64().unwrap();
    let held = late(nearly).start(nearly).unwrap();
    eventually("the first has arrived", || {
        server.status()["received_bytes"].as_u64().unwrap() > before + nearly as u64 - 1000
    });
    late(nearly).send().fails(503, "busy").says("--max-anonymous-total");
    drop(held);
    eventually("staging is empty", || server.staged_files() == 0);
    bare.form(&[("Authorization", bearer.as_bytes()), (&id, &bytes), ("XMLdata", aml.as_bytes())]).send().succeeds();
    api.reads(&id, &bytes);
}
