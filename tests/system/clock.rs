//! A clock that is set wrong for a while. Only a debug build lets a test do that.
#![cfg(debug_assertions)]

use crate::harness::*;

const YEAR_SECONDS: i64 = 365 * 86_400;

fn with_a_clock(server: Server) -> Server {
    let path = server.dir.path().join("clock");
    server.with("CLOCK_SHIFT_FILE", path.to_str().unwrap()).started()
}

fn shift_clock(server: &Server, seconds: i64) {
    std::fs::write(server.dir.path().join("clock"), seconds.to_string()).unwrap();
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
