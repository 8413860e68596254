//! tus 1.0: its core, its extensions, and what happens when things break.

mod clients;
mod core;
mod extensions;
mod failures;
mod with_others;

use crate::harness::*;

fn serve(flags: &[&str]) -> (Server, Api) {
    let server = Server::start(&[&TUS, flags].concat());
    let api = server.admin();
    (server, api)
}
