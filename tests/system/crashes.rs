//! The real binary, killed between each pair of durable steps. Release builds have no failpoints.
#![cfg(debug_assertions)]

use crate::harness::*;

/// Has small commits take the steps of any other. `commit_log.rs` tests their own.
const WITHOUT_LOG: &[&str] = &["--commit-log=false"];

fn kill_at(point: &str) -> String {
    format!("{point}=return(kill)")
}

#[test]
fn a_kill_at_any_step_of_a_commit_loses_nothing() {
    let before_forwarding = ["commit.placed", "store.linked", "commit.claimed", "commit.intended"];
    let after_forwarding = ["commit.forwarded", "transaction.ended", "commit.recorded"];
    let mut server = Server::start(WITHOUT_LOG);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        for point in before_forwarding.into_iter().chain(after_forwarding) {
            let ((transaction, first), second) = (api.stage(b"first"), new_id());
            api.send_file(&transaction, &second, b"second");
            server.restart_with(&kill_at(point));
            let commit = api.commit(&transaction, &[&first, &second]);
            assert!(commit.try_send().is_err(), "{point}");
            server.await_death();
            server.run(&["check", "--deep", "--data", "vault-data"]).ok();
            server.restart();
            assert_eq!(
                api.download(&second).send().status(),
                if after_forwarding.contains(&point) { 200 } else { 404 },
                "{point}"
            );
            commit.send().succeeds();
            api.reads(&first, b"first");
            api.reads(&second, b"second");
            assert_eq!(server.findings(), json!({}), "{point}");
            eventually("staging is empty", || server.staged_files() == 0);
        }
    }
}

#[test]
fn a_kill_before_the_intent_frees_the_id_again() {
    let mut server = Server::start(WITHOUT_LOG);
    let api = server.admin();
    for point in ["commit.placed", "store.linked", "commit.claimed"] {
        let (transaction, id) = api.stage(b"abandoned");
        server.restart_with(&kill_at(point));
        assert!(api.commit(&transaction, &[&id]).try_send().is_err());
        server.restart();
        assert!(server.stored("", &id).is_empty(), "{point}");
        api.rollback(&transaction).send().is(200);
    }
}

#[test]
fn a_kill_while_a_refusal_is_undone_leaves_the_transaction_open() {
    let mut server = Server::start(&[]);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        for point in ["commit.releasing", "store.unclaimed", "commit.released"] {
            let ((transaction, id), taken) = (api.stage(b"solid"), api.create("Part", json!({})));
            api.send_file(&transaction, &taken, b"its id is a Part's");
            server.restart_with(&kill_at(point));
            assert!(api.commit(&transaction, &[&id, &taken]).try_send().is_err(), "{point}");
            server.restart();
            assert_eq!(
                (server.findings(), &api.progress(&transaction).json()["state"]),
                (json!({}), &json!("open")),
                "{point}"
            );
            api.commit(&transaction, &[&id]).send().succeeds();
            api.reads(&id, b"solid");
        }
    }
}

#[test]
fn an_acknowledged_chunk_survives_a_kill() {
    let mut server = Server::start(&[]);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        for (point, received) in [("chunk.write", [0, 2]), ("chunk.written", [0, 2]), ("chunk.recorded", [0, 5])] {
            let (transaction, id) = (api.begin(), new_id());
            api.chunk(&transaction, &id, 0, b"abc", 6).send().is(200);
            server.restart_with(&kill_at(point));
            let second = api.chunk(&transaction, &id, 3, b"def", 6);
            assert!(second.try_send().is_err());
            server.restart();
            assert_eq!(api.progress(&transaction).json()["files"][0]["received"], json!([received]), "{point}");
            second.send().is(200);
            api.commit(&transaction, &[&id]).send().succeeds();
            api.reads(&id, b"abcdef");
        }
    }
}

#[test]
fn a_chunk_whose_bytes_did_not_reach_the_disk_is_reported_missing() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    for (offset, bytes) in [(0, b"abc"), (3, b"def"), (6, b"ghi")] {
        api.chunk(&transaction, &id, offset, bytes, 9).send().is(200);
    }
    server.kill();
    std::fs::write(&files_under(server.data.join("staging"))[0], b"abc\0\0\0g").unwrap();
    server.restart();
    api.commit(&transaction, &[&id]).send().fails(400, "file_incomplete").says("3-8");
    api.chunk(&transaction, &id, 3, b"defghi", 9).send().is(200);
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, b"abcdefghi");
}

#[test]
fn a_kill_during_a_rollback_leaves_nothing_behind() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    for point in ["rollback.discarded", "transaction.ended"] {
        let (transaction, _) = api.stage(b"draft");
        server.restart_with(&kill_at(point));
        assert!(api.rollback(&transaction).try_send().is_err());
        server.restart();
        api.rollback(&transaction).send().is(200);
        assert_eq!((server.staged_files(), &server.status()["open_transactions"]), (0, &json!(0)));
    }
}

#[test]
fn a_kill_on_the_way_into_or_out_of_the_trash_loses_nothing() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    for (into, out_of) in [
        ("trash.recorded", "trash.reclaimed"),
        ("trash.followed", "trash.purged"),
        ("trash.followed", "trash.destroyed"),
        ("trash.recorded", "replica.located"),
        ("trash.recorded", "commit.claimed"),
    ] {
        let id = api.upload(b"deleted by mistake");
        server.restart_with(&kill_at(into));
        _ = api.odata("DELETE", &format!("File('{id}')")).try_send();
        server.await_death();
        server.restart_with(&kill_at(out_of));
        eventually("the file is in the trash", || server.stored("manifests", &id).is_empty());
        assert!(server.operate("POST", &format!("restore?fileId={id}")).try_send().is_err());
        server.restart();
        server.run(&["restore", &id]).ok();
        api.reads(&id, b"deleted by mistake");
        assert_eq!(server.findings(), json!({}));
    }
}

#[test]
fn a_failed_sync_is_never_retried_and_called_success() {
    let mut server = Server::new(WITHOUT_LOG);
    server.restart_with("sync.store=1*return(eio)");
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    api.commit(&transaction, &[&id]).send().fails(500, "disk_failed");
    api.commit(&transaction, &[&id]).send().fails(400, "file_incomplete");
    server.restart();
    api.commit(&transaction, &[&id]).send().fails(400, "file_incomplete");
    api.send_file(&transaction, &id, b"solid");
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, b"solid");
}

#[test]
fn a_journal_that_failed_to_sync_takes_no_more_commits_but_downloads_go_on() {
    let mut server = Server::start(WITHOUT_LOG);
    let api = server.admin();
    let (stored, (transaction, id)) = (api.upload(b"stored"), api.stage(b"solid"));
    server.restart_with("sync.journal=1*return(eio)");
    for _ in 0..2 {
        api.commit(&transaction, &[&id]).send().fails(500, "disk_failed");
    }
    assert!(!api.has_file(&id));
    api.request("GET", "/readyz").send().is(503);
    api.reads(&stored, b"stored");
    server.restart();
    api.commit(&transaction, &[&id]).send().is(200);
}

#[test]
fn a_write_that_meets_a_full_disk_gives_507_and_can_be_repeated() {
    let mut server = Server::new(WITHOUT_LOG);
    server.restart_with("chunk.write=1*return(enospc);store.linked=1*return(enospc)");
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    api.chunk(&transaction, &id, 0, b"solid", 5).send().fails(507, "disk_full");
    api.send_file(&transaction, &id, b"solid");
    api.commit(&transaction, &[&id]).send().fails(507, "disk_full");
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(server.findings(), json!({}));
}

#[test]
fn a_manifest_that_a_power_cut_tore_is_released_but_a_committed_files_is_not() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let (committed, (transaction, id)) = (api.upload(b"committed"), api.stage(b"solid"));
    api.send_file(&transaction, &committed, b"impostor");
    server.restart_with(&kill_at("commit.releasing"));
    assert!(api.commit(&transaction, &[&id, &committed]).try_send().is_err());
    let (path, text) =
        server.stored("manifests", &committed).pop().map(|path| (path.clone(), std::fs::read(path).unwrap())).unwrap();
    server.stored("manifests", "").iter().for_each(|manifest| std::fs::write(manifest, "").unwrap());
    server.restart();
    assert_eq!(server.stored("manifests", ""), std::slice::from_ref(&path));
    std::fs::write(path, text).unwrap();
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&committed, b"committed");
}

#[test]
fn a_kill_during_a_checkpoint_of_the_journal_loses_no_chunk() {
    let mut server = Server::new(&[]);
    server.restart_with(&kill_at("journal.settled"));
    let api = server.admin();
    let (transaction, id) = (api.begin(), new_id());
    let acknowledged =
        (0..5000).take_while(|offset| api.chunk(&transaction, &id, *offset, b"a", 5000).try_send().is_ok()).count();
    server.await_death();
    server.restart();
    let received = api.progress(&transaction).json()["files"][0]["received"].take();
    assert!([json!([[0, acknowledged - 1]]), json!([[0, acknowledged]])].contains(&received), "{received}");
}
