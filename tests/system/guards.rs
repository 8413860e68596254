//! What a start refuses, and what it recovers from.

use std::fs;

use crate::harness::*;

#[test]
fn the_store_is_enough_when_the_journal_is_lost() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let (id, _) = (api.upload(b"committed"), api.stage(b"open"));
    assert_eq!(fs::read(&server.stored("files", &id)[0]).unwrap(), b"committed");
    server.kill();
    fs::remove_dir_all(server.data.join("journal")).unwrap();
    server.restart();
    api.reads(&id, b"committed");
    assert_eq!((server.findings(), server.staged_files()), (json!({}), 0));
    let transaction = api.begin();
    api.send_file(&transaction, &id, b"impostor!");
    api.commit(&transaction, &[&id]).send().fails(409, "file_id_taken");
    assert!(server.log().contains("journal was lost"));
}

#[test]
fn an_empty_store_or_another_vaults_is_refused() {
    let (mut server, mut other) = (Server::start(&[]), Server::start(&[]));
    let id = server.admin().upload(b"committed");
    server.stop();
    other.stop();
    let empty = server.dir.path().join("missing-mount");
    server.flags = vec!["--store".into(), empty.display().to_string()];
    server.refuses_to_start("this store is empty");
    assert!(files_under(empty).is_empty());
    server.flags = vec!["--store".into(), other.data.join("store").display().to_string()];
    server.refuses_to_start("another store");
    server.flags = vec!["--vault-id".into(), new_id()];
    server.refuses_to_start("belongs to vault");
    server.flags.clear();
    server.restart();
    server.admin().reads(&id, b"committed");
}

#[test]
fn another_database_is_refused_by_name_once_there_are_files() {
    let mut server = Server::start(&["--database", "ChosenInHaste"]);
    server.flags.clear();
    server.restart();
    let id = server.admin().upload(b"committed");
    server.stop();
    server.flags = vec!["--database".into(), "Other".into()];
    server.refuses_to_start("belong to database InnovatorSolutions, not Other; check --database");
    server.run(&["check", "--data", "vault-data", "--database", "Other"]).fails(2, "check --database");
    server.flags = vec!["--database".into(), "INNOVATORSOLUTIONS".into()];
    server.restart();
    server.admin().reads(&id, b"committed");
}

#[test]
fn another_database_is_refused_by_a_vault_and_an_item_server_that_run_apart() {
    let mut items = Server::items_only();
    let mut vault = Server::behind(&items.url, &[]).started();
    items.admin().at(&vault.url).upload(b"committed");
    for server in [&mut vault, &mut items] {
        server.flags.extend(["--database".into(), "Other".into()]);
        server.refuses_to_start("not Other; check --database");
    }
    vault.flags.push("--switch-item-server".into());
    vault.restart();
    vault.kill();
}

#[test]
fn a_reader_does_not_stop_the_writes_of_a_database_that_vacuum_into_made() {
    let mut server = Server::new(&[]).on_sqlite().started();
    server.stop();
    let (path, copy) = (server.data.join("items/items.sqlite"), server.dir.path().join("copy"));
    rusqlite::Connection::open(&path).unwrap().execute("VACUUM INTO ?1", [copy.to_str()]).unwrap();
    fs::remove_dir_all(server.data.join("items")).unwrap();
    fs::create_dir(server.data.join("items")).unwrap();
    fs::copy(copy, &path).unwrap();
    server.restart();
    let reader = rusqlite::Connection::open(&path).unwrap();
    reader.execute_batch("BEGIN").unwrap();
    reader.query_row("SELECT count(*) FROM items", [], |_| Ok(())).unwrap();
    server.admin().upload(b"beside a reader");
}

#[test]
#[cfg(debug_assertions)]
fn a_node_whose_item_database_has_failed_is_not_ready() {
    let mut server = Server::new(&["--items-only"]).on_sqlite().started();
    server.skips_final_check = true;
    // A start writes twice.
    server.restart_with("sync.items=2*off->1*return(eio)");
    let ready = request("GET", &format!("{}/readyz", server.url));
    ready.send().is(200);
    server.admin().write("POST", "Part", json!({})).fails(502, "write_uncertain");
    ready.send().is(503).says("item database has failed");
}

#[test]
fn a_second_process_is_refused() {
    let server = Server::new(&[]).on_sqlite().started();
    server.run(&["serve", "--listen", "127.0.0.1:0"]).fails(1, "in use by another chunkvault process");
    server.run(&["check", "--data", "vault-data"]).fails(2, "in use");
}

#[test]
fn a_lost_item_database_is_refused() {
    let mut server = Server::new(&[]).on_sqlite().started();
    server.stop();
    fs::remove_dir_all(server.data.join("items")).unwrap();
    server.refuses_to_start("item database");
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let mut server = Server::new(&[]).on_sqlite().started();
    server.stop();
    for (file, name) in [("node.json", "data folder"), ("store/vault.meta/identity.json", "identity.json")] {
        let (path, text) = (server.data.join(file), fs::read_to_string(server.data.join(file)).unwrap());
        fs::write(&path, text.replace("\"format\":2", "\"format\":3")).unwrap();
        server.refuses_to_start("has format 3, newer than");
        server.refuses_to_start(name);
        fs::write(path, text).unwrap();
    }
    let set_items_format = |format| {
        rusqlite::Connection::open(server.data.join("items/items.sqlite"))
            .unwrap()
            .pragma_update(None, "user_version", format)
            .unwrap()
    };
    set_items_format(3);
    server.run(&["serve", "--listen", "127.0.0.1:0"]).fails(1, "items.sqlite has format 3");
    set_items_format(2);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        use chunkvault_storage::journal::{Batch, Journal, Survives};
        let journal = Journal::open(&server.data.join("journal")).unwrap();
        journal
            .write(Batch::default().put("pairing".into(), &json!({ "format": 3 })), Survives::PowerCut)
            .await
            .unwrap();
    });
    eventually("the journal is refused", || server.try_start("").unwrap_err().contains("the journal has format 3"));
}

#[test]
fn a_snapshot_that_a_kill_left_half_written_does_not_stop_a_start() {
    let mut server = Server::start(&[]);
    let (transaction, id) = server.admin().stage(b"open");
    server.kill();
    fs::write(server.data.join("journal/snap.7FFFFFFFFFFFFFFF.generating"), "torn").unwrap();
    server.restart();
    server.admin().commit(&transaction, &[&id]).send().is(200);
}
