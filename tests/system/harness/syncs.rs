//! Counting a server's syncs from outside, with strace.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::Server;

const SYNC_CALLS: [&str; 4] = ["fsync", "fdatasync", "syncfs", "msync"];

/// Returns how many calls that sync the server makes during `work`.
pub fn count_syncs(server: &Server, work: impl FnOnce()) -> usize {
    let trace = tempfile::NamedTempFile::new().unwrap();
    let mut command = Command::new("strace");
    command.args(["-f", "-e", &format!("trace={}", SYNC_CALLS.join(",")), "-o"]).arg(trace.path());
    command.args(["-p", &server.pid().as_raw_pid().to_string()]);
    let mut strace = command.stderr(Stdio::piped()).spawn().expect("strace is missing");

    let mut messages = BufReader::new(strace.stderr.take().unwrap()).lines().map(Result::unwrap);
    let first_message = messages.next().unwrap();
    assert!(first_message.contains("attached"), "{first_message}");

    work();

    kill_process(Pid::from_child(&strace), Signal::INT).unwrap();
    messages.for_each(drop);
    strace.wait().unwrap();
    let calls = std::fs::read_to_string(trace.path()).unwrap();
    SYNC_CALLS.iter().map(|call| calls.matches(&format!(" {call}(")).count()).sum()
}
