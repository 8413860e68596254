//! Each limit is a setting, is refused early, and is named in the refusal, on HTTP/1.1 and on HTTP/2.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::*;

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(server.url.trim_start_matches("http://")).unwrap();
    stream.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    stream
}

#[test]
fn files_ranges_and_transactions_are_bounded() {
    on_both_protocols(|| {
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
    });
}

#[test]
fn bodies_headers_and_nesting_are_bounded() {
    on_both_protocols(|| {
        let server = Server::start(&["--max-commit-size", "100kB"]);
        let api = server.admin();
        let (transaction, id) = api.stage(b"solid");
        let long =
            api.commit_json(&transaction, "File", &json!({ "id": id, "filename": "a", "note": "x".repeat(100_000) }));
        long.send().fails(413, "body_too_large").says("--max-commit-size");
        long.chunked().send().fails(413, "body_too_large");
        api.bare_commit(&transaction)
            .batch(&[part("POST Part", "[".repeat(50_000))])
            .send()
            .is(413)
            .says("--max-nesting");
        api.commit_aml(&transaction, &"<a>".repeat(20_000)).send().is(413).says("--max-nesting");
        api.odata("GET", &format!("Part?$filter={}", "(".repeat(10_000))).send().is(413).says("--max-nesting");
        api.commit(&transaction, &[&id])
            .header("X-Padding", "x".repeat(70_000))
            .send()
            .fails(431, "headers_too_large")
            .says("--max-header-size");
        let deep = (0..60).fold(json!({ "id": id, "filename": "a" }), |inner, _| json!({ "child": inner }));
        api.commit_json(&transaction, "Part", &deep).send().is(200);
    });
}

#[test]
fn uploads_stop_under_the_free_disk_floor_while_downloads_and_rollbacks_go_on() {
    on_both_protocols(|| {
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
    });
}

#[test]
fn slow_headers_and_silent_bodies_are_dropped() {
    on_both_protocols(|| {
        let server = Server::start(&["--header-timeout", "2s", "--body-timeout", "1s"]);
        let api = server.admin();
        let mut trickle = connect(&server);
        // For HTTP/2: the preface, empty settings, and the head of a HEADERS frame of 4 KiB.
        let http2 = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\x10\0\x01\x04\0\0\0\x01";
        trickle.write_all(if uses_http2() { http2 } else { b"GET /healthz HTTP/1.1\r\nX-Slow: " }).unwrap();
        eventually("the trickle is cut off", || trickle.write_all(b"x").is_err());
        assert_eq!(connect(&server).read(&mut [0]).unwrap(), 0);
        let (transaction, id) = (api.begin(), new_id());
        let silent = api.chunk(&transaction, &id, 0, b"solid", 5).begin(2).unwrap();
        silent.reply().unwrap().fails(408, "body_timeout");
        api.send_file(&transaction, &id, b"solid");
    });
}

#[test]
fn idle_and_stalled_connections_make_way_for_new_ones() {
    on_both_protocols(|| {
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
            (0..6).map(|_| api.chunk(&transaction, &new_id(), 0, b"solid", 5).begin(1).unwrap()).collect();
        eventually("a new connection is served", succeeds);
        drop(stalled);
        eventually("the last check has a place", succeeds);
    });
}

#[test]
fn little_is_staged_before_the_caller_is_known() {
    on_both_protocols(|| {
        let server = Server::start(&["--max-anonymous-size", "2MiB", "--max-anonymous-total", "3MiB"]);
        let (api, id, bytes) = (server.admin(), new_id(), content("anonymous", 3 * MIB));
        let (aml, bearer) = (envelope(&file_aml(&id, "a.stp", "")), format!("Bearer {}", api.token));
        let bare = api.on(Route::Soap).call("ApplyItem", "").without("Authorization");
        let late = |size| {
            bare.clone().form(&[
                (&id, &bytes[..size]),
                ("XMLdata", aml.as_bytes()),
                ("Authorization", bearer.as_bytes()),
            ])
        };
        late(3 * MIB).send().fails(413, "body_too_large").says("--max-anonymous-size");
        eventually("staging is empty", || server.staged_files() == 0);
        let nearly = 2 * MIB - 100_000;
        let before = server.status()["received_bytes"].as_u64().unwrap();
        let held = late(nearly).begin(nearly).unwrap();
        eventually("the first has arrived", || {
            server.status()["received_bytes"].as_u64().unwrap() > before + nearly as u64 - 1000
        });
        late(nearly).send().fails(503, "busy").says("--max-anonymous-total");
        drop(held);
        eventually("staging is empty", || server.staged_files() == 0);
        bare.form(&[("Authorization", bearer.as_bytes()), (&id, &bytes), ("XMLdata", aml.as_bytes())])
            .send()
            .succeeds();
        api.reads(&id, &bytes);
    });
}

#[test]
fn a_reader_may_pause_for_ten_body_timeouts_and_no_longer() {
    on_both_protocols(|| {
        let mut server = Server::start(&[]);
        let (api, bytes) = (server.admin(), content("reader", 24 * MIB));
        let (large, small) = (api.upload(&bytes), api.upload(&bytes[..200_000]));
        server.flags = ["--header-timeout", "500ms", "--body-timeout", "1min"].map(String::from).into();
        server.restart();
        let paused = [&large, &small].map(|id| api.download(id).begin(0).unwrap());
        pause(1500);
        assert_eq!(paused.map(|download| download.reply().unwrap().body.len()), [bytes.len(), 200_000]);

        server.flags = ["--header-timeout", "1h", "--body-timeout", "200ms"].map(String::from).into();
        server.restart();
        let stalled = api.download(&large).begin(0).unwrap();
        eventually("it is under way", || server.status()["sent_bytes"].as_u64() > Some(0));
        eventually("it is given up", || {
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.pid().as_raw_nonzero())).unwrap();
            let mut targets = descriptors.flatten().filter_map(|entry| std::fs::read_link(entry.path()).ok());
            !targets.any(|target| target.to_string_lossy().contains(&large))
        });
        assert!(stalled.reply().is_err());
    });
}

#[test]
fn a_stalled_stream_ends_although_its_connection_is_in_use() {
    let server = Server::start(&["--body-timeout", "300ms"]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), api.upload(&content("stream", 2 * MIB)));
    let connection = Http2::connect(&server.url).unwrap();
    let download = connection.start(&api.download(&id), 0).unwrap();
    let mut upload = connection.start(&api.chunk(&transaction, &new_id(), 0, b"solid", 5), 1).unwrap();
    for _ in 0..50 {
        connection.send(&api.request("GET", "/healthz")).unwrap().is(200);
        _ = upload.body.send_data(Default::default(), false);
        pause(100);
    }
    assert!(download.reply().is_err());
    upload.reply().unwrap().fails(408, "body_timeout");
    connection.send(&api.request("GET", "/healthz")).unwrap().is(200);
}

#[test]
fn an_idle_http2_connection_is_closed() {
    let server = Server::start(&["--header-timeout", "1s"]);
    let (api, connection) = (server.admin(), Http2::connect(&server.url).unwrap());
    connection.send(&api.request("GET", "/healthz")).unwrap().is(200);
    eventually("it is closed", || connection.is_closed());
}

/// Connects, and waits until all other places are free. It asks on that connection, since another would hold one of them.
fn only_connection(api: &Api) -> Http2 {
    let connection = Http2::connect(&api.url).unwrap();
    let metrics = || connection.send(&api.request("GET", "/metrics")).unwrap().text();
    eventually("the places are free", || metrics().contains("\nchunkvault_connections 1\n"));
    connection
}

#[test]
fn the_streams_of_one_connection_count_against_the_limit() {
    let server = Server::start(&["--max-connections", "4"]);
    let api = server.admin();
    let transaction = api.begin();
    let connection = only_connection(&api);
    let begin = |_| connection.start(&api.chunk(&transaction, &new_id(), 0, b"solid", 5), 1).unwrap();
    let mut streams: Vec<_> = (0..8).map(begin).collect();
    connection.send(&api.request("GET", "/healthz")).unwrap().fails(503, "busy").says("--max-connections");
    streams.iter_mut().for_each(|stream| _ = stream.body.send_data("olid".into(), true));
    let accepted = streams.into_iter().map(|stream| stream.reply().unwrap().status()).filter(|status| *status == 200);
    assert!((3..=4).contains(&accepted.count()));
    connection.send(&api.request("GET", "/healthz")).unwrap().is(200);
}

#[test]
fn under_a_low_limit_on_open_files_idle_sockets_hang_nothing() {
    on_both_protocols(|| {
        let mut server = Server::new(&["--header-timeout", "1h"]);
        server.wrapper = vec!["/usr/bin/prlimit", "--nofile=80:80"];
        server.restart();
        let api = server.admin();
        assert!(server.log().contains("--max-connections is lowered to 11"));
        let idle: Vec<_> = (0..300).map(|_| connect(&server)).collect();
        eventually("it answers", || api.request("GET", "/healthz").try_send().is_ok_and(|reply| reply.status() == 200));
        drop(idle);
        eventually("the places are free", || {
            api.request("GET", "/metrics").try_send().is_ok_and(|reply| reply.text().contains("connections 1\n"))
        });
        let (transaction, ids) = (api.begin(), Vec::from_iter((0..250).map(|_| new_id())));
        ids.iter().for_each(|id| api.send_file(&transaction, id, b"solid"));
        api.commit(&transaction, &Vec::from_iter(ids.iter().map(String::as_str))).send().is(200);
        assert!(!server.log().contains("Too many open files"));
    });
}

#[test]
fn stalled_streams_make_way_although_their_connection_keeps_asking() {
    let mut server = Server::start(&["--max-connections", "4"]);
    // The server may be full again by then.
    server.skips_final_check = true;
    let api = server.admin();
    let id = api.upload(&content("stalled", 2 * MIB));
    let connection = only_connection(&api);
    let _stalled: Vec<_> = (0..6).map(|_| connection.start(&api.download(&id), 0).unwrap()).collect();
    let status = || {
        _ = connection.send(&api.request("GET", "/healthz"));
        api.request("GET", "/healthz").try_send().map_or(0, |reply| reply.status())
    };
    eventually("the server is full", || status() == 503);
    eventually("a newcomer is served", || status() == 200);
}

#[test]
fn head_has_the_length_and_no_body() {
    on_both_protocols(|| {
        let server = Server::start(&[]);
        for (path, status) in [("/healthz", 200), ("/", 200), ("/Server/odata/Vault", 200), ("/nowhere", 404)] {
            let [head, get] = ["HEAD", "GET"].map(|method| server.admin().request(method, path).send().is(status));
            assert!(head.body.is_empty());
            assert_eq!(head.get("Content-Length").unwrap(), get.body.len().to_string());
        }
    });
}
