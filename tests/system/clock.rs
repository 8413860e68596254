//! A clock that is set wrong for a while. Only a debug build lets a test do that.
#![cfg(debug_assertions)]

use crate::harness::*;

const YEAR_SECONDS: i64 = 365 * 86_400;

pub fn with_a_clock(server: Server) -> Server {
    let path = server.dir.path().join("clock");
    server.with("CLOCK_SHIFT_FILE", path.to_str().unwrap()).started()
}

pub fn shift_clock(server: &Server, seconds: i64) {
    std::fs::write(server.dir.path().join("clock"), seconds.to_string()).unwrap();
}

/// Waits until the background job has run by the clock as it is set now.
fn await_job(server: &Server, name: &str) {
    eventually("the job runs", || {
        let status = server.status();
        let now_unix = status["now_millis"].as_u64().unwrap() / 1000;
        status["jobs"][name]["finished_unix"].as_u64().is_some_and(|finished| finished.abs_diff(now_unix) < 600)
    });
}

#[test]
fn a_wrong_clock_locks_nobody_out_once_it_is_right_again() {
    let server = with_a_clock(Server::new(&[]));
    server.admin().add_user("designer");
    shift_clock(&server, YEAR_SECONDS);
    for _ in 0..5 {
        token_request(&server.url, "designer", "wrong").send();
    }
    shift_clock(&server, 0);
    eventually("the user signs in", || token_request(&server.url, "designer", "secret").send().status() == 200);
}

#[test]
fn a_jump_ends_no_upload_and_forgets_no_commit() {
    for (seconds, restarts) in [(YEAR_SECONDS, false), (YEAR_SECONDS, true), (-YEAR_SECONDS, true)] {
        let mut server = with_a_clock(Server::new(&["--transaction-ttl", "10min"]));
        let api = server.admin();
        let (open, open_file) = api.stage(b"open");
        let (committed, committed_file) = api.stage(b"committed");
        let commit = api.commit(&committed, &[&committed_file]);
        let first_reply = commit.send().is(200).body;
        shift_clock(&server, seconds);
        if restarts {
            server.restart();
        }
        let (staged_meanwhile, file_meanwhile) = server.admin().stage(b"meanwhile");
        await_job(&server, "expiry");
        shift_clock(&server, 0);
        server.restart();
        await_job(&server, "expiry");
        api.commit(&open, &[&open_file]).send().is(200);
        api.commit(&staged_meanwhile, &[&file_meanwhile]).send().is(200);
        assert_eq!(commit.send().is(200).body, first_reply);
    }
}

#[test]
fn the_age_of_a_transaction_adds_up_over_restarts() {
    let mut server = Server::start(&["--transaction-ttl", "4s"]);
    let (transaction, _) = server.admin().stage(b"abandoned");
    eventually("it expires, though no run lasts that long", || {
        pause(1500);
        server.stop();
        server.restart();
        server.admin().progress(&transaction).status() == 404
    });
}

#[test]
fn a_jump_empties_no_trash() {
    let mut server = with_a_clock(Server::new(&["--trash-ttl", "1h"]));
    let api = server.admin();
    let [before, meanwhile] = [(); 2].map(|()| api.upload(b"deleted by mistake"));
    api.delete_file(&before);
    server.await_trashed(&before);
    for seconds in [YEAR_SECONDS, -YEAR_SECONDS, 0] {
        shift_clock(&server, seconds);
        server.restart();
        if seconds < 0 {
            server.admin().delete_file(&meanwhile);
            server.await_trashed(&meanwhile);
        }
        await_job(&server, "trash");
    }
    for id in [before, meanwhile] {
        server.run(&["restore", &id]).ok();
        api.reads(&id, b"deleted by mistake");
    }
}
