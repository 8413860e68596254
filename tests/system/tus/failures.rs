//! Broken connections, killed servers, and commits that fail.

use std::io::Write;

use super::serve;
use crate::harness::*;

#[test]
fn the_bytes_of_a_broken_patch_are_kept() {
    let (mut server, api) = serve(&[]);
    let bytes = content("broken", 8 * MIB);
    let upload = api.creation(bytes.len()).send().created();
    let mut offset = 0;
    for sent in [7, 3 * MIB + 1, 70_000] {
        drop(api.patch(&upload, offset, &bytes[offset..]).start(sent).unwrap());
        offset += sent;
        eventually("the bytes count", || api.head(&upload).offset() == offset);
    }

    // The server has no way to know that this connection is dead.
    let _silent = api.patch(&upload, offset, &bytes[offset..]).start(MIB).unwrap();
    offset += MIB;
    eventually("the bytes count", || api.head(&upload).offset() == offset);
    server.restart();
    assert_eq!(api.head(&upload).offset(), offset);
    api.patch(&upload, offset, &bytes[offset..]).send().is(204);
    api.reads(&upload.file, &bytes);
}

#[test]
fn a_later_patch_takes_over_from_a_stalled_one_whose_late_bytes_do_no_harm() {
    let (_server, api) = serve(&[]);
    let upload = api.creation(9).send().created();
    let mut stalled = api.patch(&upload, 0, b"abcXXXXXX").start(3).unwrap();
    eventually("its bytes count", || api.head(&upload).offset() == 3);
    api.patch(&upload, 3, b"def").send().is(204);
    _ = stalled.write_all(b"XXXXXX");
    api.patch(&upload, 6, b"ghi").send().is(204);
    api.reads(&upload.file, b"abcdefghi");
}

#[test]
fn of_racing_patches_the_file_has_the_bytes_of_one() {
    let (_server, api) = serve(&[]);
    for _ in 0..10 {
        let upload = api.creation(MIB).send().created();
        let race = |byte| api.patch(&upload, 0, &vec![byte; MIB]).try_send().is_ok_and(|reply| reply.status() == 204);
        let won = std::thread::scope(|scope| {
            [0, 1, 2].map(|byte| scope.spawn(move || race(byte))).map(|racer| racer.join().unwrap())
        });
        assert_eq!(won.iter().filter(|has_won| **has_won).count(), 1);
        api.reads(&upload.file, &vec![won.iter().position(|has_won| *has_won).unwrap() as u8; MIB]);
    }
}

#[test]
fn no_offset_calls_an_upload_complete_before_its_commit_has_landed() {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let mut vault = Server::behind(&proxy.url, &TUS).started();
    let api = items.admin().at(&vault.url);
    for fault in [Fault::Refuse(503), Fault::Refuse(403), Fault::LoseRequest, Fault::LoseReply] {
        let upload = api.creation(5).send().created();
        proxy.spoil_next_commit(fault);
        assert!(api.patch(&upload, 0, b"solid").send().status() >= 400, "{fault:?}");
        vault.restart();
        let offset = api.head(&upload).offset();
        assert!(offset == 4 || offset == 5 && api.has_file(&upload.file), "{fault:?}");
        assert_eq!(api.patch(&upload, 4, b"d").send().is(204).offset(), 5);
        api.reads(&upload.file, b"solid");
    }

    let empty = api.deferred_creation().send().created();
    proxy.spoil_next_commit(Fault::Refuse(403));
    let last = api.patch(&empty, 0, b"").header("Upload-Length", "0");
    last.send().is(403);
    assert_eq!(api.head(&empty).get("Upload-Length"), None);
    last.send().is(204);

    proxy.spoil_next_commit(Fault::Refuse(403));
    assert_eq!(api.creation(5).tus_bytes(b"solid").send().is(403).get("Location"), None);
    assert_eq!(vault.status()["open_transactions"], 0);
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_at_any_step_of_the_last_patch_loses_nothing() {
    let points = ["chunk.written", "chunk.recorded", "commit.placed", "commit.claimed", "commit.intended"];
    let after_landing = ["commit.forwarded", "transaction.ended", "commit.recorded"];
    for log in ["--commit-log=true", "--commit-log=false"] {
        let (mut server, api) = serve(&[log]);
        for point in points.into_iter().chain(after_landing) {
            let upload = api.deferred_creation().tus_bytes(b"abc").send().created();
            let rest = |offset| api.patch(&upload, offset, &b"abcdef"[offset..]).header("Upload-Length", "6");
            server.restart_with(&format!("{point}=return(kill)"));
            assert!(rest(3).try_send().is_err(), "{point}");
            server.restart();
            let offset = api.head(&upload).offset();
            assert!([3, 5].contains(&offset) || offset == 6 && after_landing.contains(&point), "{point}: {offset}");
            assert_eq!(rest(offset).send().is(204).offset(), 6);
            api.reads(&upload.file, b"abcdef");
        }
        assert_eq!(server.findings(), json!({}));
    }
}

#[test]
#[cfg(debug_assertions)]
fn bytes_whose_sync_has_failed_are_asked_for_again() {
    let (mut server, api) = serve(&["--commit-log=false"]);
    server.restart_with("sync.store=1*return(eio)");
    let upload = api.creation(5).send().created();
    api.patch(&upload, 0, b"solid").send().fails(500, "disk_failed");
    assert_eq!(api.head(&upload).offset(), 0);
    api.patch(&upload, 0, b"sol").send().is(204);
    server.restart();
    api.patch(&upload, 3, b"id").send().is(204);
    api.reads(&upload.file, b"solid");
}

#[test]
fn an_upload_is_complete_only_while_its_file_is_where_it_was_put() {
    let (_server, api) = serve(&[]);
    let loose = api.creation(5).tus_bytes(b"solid").send().created();
    let placed = api.creation(5).metadata(&[("name", "a"), ("folder", "/f")]).tus_bytes(b"solid").send().created();
    assert_eq!([&loose, &placed].map(|upload| api.head(upload).offset()), [5, 5]);
    api.delete_file(&loose.file);
    api.delete_path("/f/a");
    assert_eq!([&loose, &placed].map(|upload| api.head(upload).status()), [404, 404]);
    api.patch(&loose, 4, b"d").send().is(404);
}

#[test]
fn a_creation_whose_commit_gets_no_answer_finds_out_before_it_answers() {
    let items = Server::items_only();
    let proxy = Proxy::to(&items.url);
    let vault = Server::behind(&proxy.url, &TUS).started();
    let api = items.admin().at(&vault.url);
    for fault in [Fault::LoseRequest, Fault::LoseReply] {
        for creation in [api.creation(0), api.creation(5).tus_bytes(b"solid"), api.joining(&[&api.partial(b"part")])] {
            proxy.spoil_next_commit(fault);
            assert!(api.has_file(&creation.send().created().file));
        }
    }
    assert_eq!(api.get("File/$count"), 6);
}

#[test]
fn a_kill_during_a_creation_leaves_nothing_that_holds_the_quota() {
    let (mut server, api) = serve(&["--default-quota", "1000"]);
    let answered = api.creation(100).tus_bytes(b"abc").send().created();
    let creation = api.creation(900).tus_bytes(&[1; 900]);
    let _cut_off = creation.start(10).unwrap();
    eventually("it has begun", || server.staged_files() == 2);
    server.restart();
    eventually("there is room again", || creation.send().status() == 201);
    assert_eq!(api.head(&answered).offset(), 3);
}
