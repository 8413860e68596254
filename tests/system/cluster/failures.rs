//! The database dies, hangs, loses an answer, or is replaced by a replica that lags.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, RwLock};
use rand::SeedableRng;
use rustix::process::Signal;

use super::*;
use crate::random_run::{Fate, transact};

fn is_ready(node: &Server) -> bool {
    request("GET", &format!("{}/readyz", node.url)).send().status() == 200
}

#[track_caller]
fn is_told_to_come_back(request: Message) {
    assert!(request.send().is(503).get("Retry-After").is_some());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn while_the_database_is_down_calls_get_503_and_afterwards_they_work() {
    let mut cluster = cluster(2, &[]);
    let [first, second] = cluster.apis();
    let stored = first.upload(b"stored");
    second.reads(&stored, b"stored");
    let (transaction, id) = first.stage(b"staged");

    cluster.postgres.kill();
    is_told_to_come_back(second.download(&stored));
    is_told_to_come_back(first.commit(&transaction, &[&id]));
    is_told_to_come_back(first.odata("POST", "Part").json_body(&json!({})));
    is_told_to_come_back(token_request(&first.url, "admin", ADMIN_PASSWORD));
    // Whoever asks has not been identified.
    assert!(!first.odata("GET", "Part").send().fails(503, "item_database_unavailable").text().contains("127.0.0.1"));
    assert!(!is_ready(&cluster.nodes[0]));
    request("GET", &format!("{}/healthz", first.url)).send().is(200);
    assert!(cluster.nodes[0].run(&["status"]).ok().contains("2 of 2 nodes answer: 1 open"));
    let mut as_a_user = cluster.nodes[0].command(&["status"]);
    as_a_user
        .env_remove("CHUNKVAULT_ADMIN_TOKEN")
        .envs([("CHUNKVAULT_USER", "admin"), ("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD)]);
    Output::of(&mut as_a_user).fails(1, "nobody can sign in");

    cluster.postgres.restart();
    second.commit(&transaction, &[&id]).send().is(200);
    second.reads(&id, b"staged");
    assert!(cluster.nodes.iter().all(is_ready));
    assert_eq!(cluster.nodes[0].log().matches("until the item database is back").count(), 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_hangs_counts_as_down_even_for_a_call_under_way() {
    let cluster = cluster(1, &[]);
    let [api] = cluster.apis();
    cluster.postgres.sql(
        "CREATE FUNCTION dawdle() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(3); RETURN NULL; END';
         CREATE TRIGGER dawdle AFTER INSERT ON items EXECUTE FUNCTION dawdle()",
    );
    std::thread::scope(|scope| {
        scope.spawn(|| is_told_to_come_back(api.odata("POST", "Part").json_body(&json!({}))));
        let sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
        eventually("the change is under way", || cluster.postgres.sql(sleeping) != "0");
        cluster.postgres.signal(Signal::STOP);
        is_told_to_come_back(api.odata("GET", "Part"));
    });
    cluster.postgres.signal(Signal::CONT);
    eventually("the node is ready again", || is_ready(&cluster.nodes[0]));
    assert_eq!(api.get("Part/$count"), 0);
}

/// Where a connection is cut.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Cut {
    BeforeTheCommit,
    BeforeItsAnswer,
}

/// Stands between a node and PostgreSQL, and cuts the connection of the next transaction that writes a given text.
struct Cutter {
    port: u16,
    next: Arc<Mutex<Option<(String, Cut)>>>,
}

impl Cutter {
    fn to(postgres: &Postgres) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let cutter = Self { port: listener.local_addr().unwrap().port(), next: Arc::default() };
        let next = cutter.next.clone();
        let port = postgres.port;
        std::thread::spawn(move || {
            for node in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(("127.0.0.1", port)) else { return };
                let next = next.clone();
                std::thread::spawn(move || Self::relay(&node, &server, &next));
            }
        });
        cutter
    }

    fn relay(node: &TcpStream, server: &TcpStream, next: &Mutex<Option<(String, Cut)>>) {
        let has = |bytes: &[u8], text: &str| bytes.windows(text.len()).any(|window| window == text.as_bytes());
        let loses_the_answer = AtomicBool::new(false);
        let hang_up = || [node, server].map(|stream| stream.shutdown(Shutdown::Both));
        [node, server].iter().for_each(|stream| stream.set_nodelay(true).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                let (mut node, mut server) = (node, server);
                let mut buffer = vec![0; MIB];
                while let Ok(length @ 1..) = server.read(&mut buffer) {
                    // The answer to a COMMIT has that word.
                    if loses_the_answer.load(Ordering::SeqCst) && has(&buffer[..length], "COMMIT\0") {
                        break;
                    }
                    _ = node.write_all(&buffer[..length]);
                }
                _ = hang_up();
            });
            let mut buffer = vec![0; MIB];
            let (mut node, mut server) = (node, server);
            while let Ok(length @ 1..) = node.read(&mut buffer) {
                match next.lock().take_if(|(text, _)| has(&buffer[..length], text)) {
                    Some((_, Cut::BeforeTheCommit)) => break,
                    Some((_, Cut::BeforeItsAnswer)) => loses_the_answer.store(true, Ordering::SeqCst),
                    None => {}
                }
                _ = server.write_all(&buffer[..length]);
            }
            _ = hang_up();
        });
    }

    /// Returns a text that has never been written, at whose transaction the connection will be cut.
    fn arm(&self, cut: Cut) -> String {
        let text = new_id();
        *self.next.lock() = Some((text.clone(), cut));
        text
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_connection_that_dies_during_the_commit_is_settled_by_asking() {
    let postgres = Postgres::start();
    let cutter = Cutter::to(&postgres);
    let server =
        Server::new(&[]).on_postgres(&format!("postgres://vault@127.0.0.1:{}/postgres", cutter.port)).started();
    let api = server.admin();
    let commit_with = |cut| {
        let (transaction, id) = api.stage(b"solid");
        (api.commit_json(&transaction, "File", &json!({ "id": id, "filename": cutter.arm(cut) })), transaction, id)
    };

    let (commit, _, id) = commit_with(Cut::BeforeItsAnswer);
    commit.send().is(200);
    api.reads(&id, b"solid");
    api.create("User", json!({ "login_name": "ann", "first_name": cutter.arm(Cut::BeforeItsAnswer) }));
    assert!(cutter.next.lock().is_none() && server.log().contains("user_added"));
    assert_eq!(server.log().matches("the commit has landed").count(), 2);

    // Nothing proves that this one will never land, so its bytes stay.
    let (commit, transaction, id) = commit_with(Cut::BeforeTheCommit);
    commit.send().fails(502, "commit_in_doubt");
    api.rollback(&transaction).send().fails(409, "transaction_in_doubt");
    commit.send().is(200);
    api.reads(&id, b"solid");
    assert_eq!(api.get("File/$count"), 2);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn after_a_failover_to_a_replica_that_lags_no_forgotten_file_is_destroyed() {
    let mut primary = Postgres::start();
    let mut server =
        Server::new(&["--transaction-ttl", "2s", "--trash-ttl", "1h"]).on_postgres(&primary.url()).started();
    let api = server.admin();
    let [kept, deleted_late, deleted_after] = [b"kept", b"late", b"gone"].map(|bytes| api.upload(bytes));
    let mut replica = primary.lagging_replica();
    let both = format!("postgres://vault@127.0.0.1:{},127.0.0.1:{}/postgres", replica.port, primary.port);
    *server.flags.last_mut().unwrap() = both.clone();
    server.restart();

    // The replica is named first, and is passed over for as long as it is one.
    let [forgotten, wanted, unwanted] = [b"forgotten", b"wanted!!!", b"unwanted!"].map(|bytes| api.upload(bytes));
    api.reads(&forgotten, b"forgotten");
    api.delete_file(&deleted_late);
    server.await_trashed(&deleted_late);
    primary.kill();
    api.download(&kept).send().is(503);
    replica.promote();
    api.reads(&kept, b"kept");
    api.download(&forgotten).send().is(404);

    api.delete_file(&deleted_after);
    eventually("the orphans go to the trash", || {
        server.run(&["check", "--repair"]);
        [&forgotten, &wanted, &unwanted, &deleted_after].iter().all(|id| !server.stored("trash", id).is_empty())
    });
    let empty_trash = || server.operate("POST", "trash/empty").send().is(200).json();
    let emptied = empty_trash();
    assert_eq!([&emptied["removed_files"], &emptied["kept_files"]], [1, 3], "{emptied}");
    assert!(emptied["reasons"][0].as_str().unwrap().contains("failed over"));
    api.reads(&deleted_late, b"late");
    server.run(&["check", "--repair", &wanted]);
    assert_eq!(empty_trash()["removed_files"], 0);
    server.run(&["restore", &wanted]).ok();
    api.reads(&wanted, b"wanted!!!");

    // The old primary is brought back, with the File that the replica never had.
    replica.kill();
    primary.restart();
    eventually("the bytes come out of the trash", || api.download(&forgotten).send().status() == 200);
    api.reads(&forgotten, b"forgotten");

    primary.kill();
    replica.restart();
    let emptied = empty_trash();
    assert!(emptied["reasons"].to_string().contains(&unwanted), "{emptied}");
    assert!(server.run(&["items", "forget-failover", "--item-database", &both]).ok().contains("is forgotten"));
    empty_trash();
    assert!(server.stored("files", &unwanted).is_empty());
    server.kill();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_commit_that_no_synchronous_replica_has_is_never_acknowledged() {
    let postgres = Postgres::start();
    let server = Server::new(&[]).on_postgres(&postgres.url()).started();
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let require_replica = |name: &str| {
        postgres.sql(&format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
        postgres.sql("SELECT pg_reload_conf()");
        pause(500);
    };
    // PostgreSQL shows each commit whose wait is cut off like this.
    let cut_waits_off = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";

    require_replica("absent");
    for _ in 0..2 {
        std::thread::scope(|scope| {
            let commit = scope.spawn(|| api.commit(&transaction, &[&id]).send());
            while !commit.is_finished() {
                postgres.sql(cut_waits_off);
            }
            commit.join().unwrap().fails(502, "commit_in_doubt");
        });
        assert!(api.has_file(&id));
    }
    require_replica("");
    api.commit(&transaction, &[&id]).send().is(200);
}

#[test]
#[ignore = "needs PostgreSQL and nginx"]
fn three_nodes_behind_nginx_lose_no_commit_while_each_is_killed_and_the_database_too() {
    let mut cluster = cluster(3, &TUS);
    let nginx = Nginx::before(&cluster.nodes);
    let api = Api::sign_in(&nginx.url, "admin", ADMIN_PASSWORD);
    let watched = api.upload(b"always there");
    let is_over = AtomicBool::new(false);
    // Held for writing while the database is down, and at the moment of a node's kill.
    let calm = RwLock::new(());

    let (models, downloads) = std::thread::scope(|scope| {
        let is_running = || !is_over.load(Ordering::SeqCst);
        let api = &api;
        let work = move |seed| {
            let mut random = rand::rngs::StdRng::seed_from_u64(seed);
            std::iter::from_fn(|| is_running().then(|| transact(api, &mut random))).collect::<Vec<_>>()
        };
        let workers: Vec<_> = (0..8).map(|seed| scope.spawn(move || work(seed))).collect();
        let (calm, watched) = (&calm, &watched);
        let reader = scope.spawn(move || {
            let download = || {
                pause(10);
                let _calm = calm.read();
                api.reads(watched, b"always there");
            };
            std::iter::from_fn(|| is_running().then(download)).count()
        });

        for _ in 0..knob("KILLS", 1) {
            for victims in [&[0][..], &[1], &[2], &[0, 2]] {
                pause(1500);
                let killing = calm.write();
                victims.iter().for_each(|victim| cluster.nodes[*victim].kill());
                drop(killing);
                pause(1000);
                victims.iter().for_each(|victim| cluster.nodes[*victim].restart());
            }
            pause(1500);
            let _outage = calm.write();
            cluster.postgres.kill();
            pause(1500);
            cluster.postgres.restart();
            eventually("the nodes recover", || cluster.nodes.iter().all(is_ready));
        }
        pause(1500);
        is_over.store(true, Ordering::SeqCst);
        let models: Vec<_> = workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect();
        (models, reader.join().unwrap())
    });

    models.iter().for_each(|model| model.hold_against(&api));
    let committed = models.iter().filter(|model| model.fate == Fate::Committed).count();
    println!(
        "{committed} acknowledged commits of {} transactions, and {downloads} downloads without a failure",
        models.len()
    );
    assert!(committed > 0 && downloads > 0);
    let usage = cluster.nodes[0].operate("GET", "usage").send().json();
    assert_eq!(usage["files"], api.get("File/$count"));
}
