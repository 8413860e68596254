//! tuspy. `web/tests` has tus-js-client and Uppy.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use super::serve;
use crate::harness::*;

#[test]
#[ignore = "needs .ci/install"]
fn tuspy_goes_on_after_an_interruption_and_after_a_killed_server() {
    let (mut server, api) = serve(&[]);
    let bytes = content("tuspy", 5 * MIB + 3);
    let (path, endpoint) = (server.write("big.stp", &bytes), format!("{}/tus/", server.url));
    let run = |stop_at: usize| {
        let mut command = python("tuspy_upload.py");
        command.args([&endpoint, &api.token]).arg(&path).arg(stop_at.to_string());
        command
    };
    assert_eq!(Output::of(&mut run(2 * MIB)).ok(), format!("0\n{MIB}\n{}\n", 2 * MIB));

    let mut second = run(bytes.len()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut offsets = BufReader::new(second.stdout.take().unwrap()).lines().map(|line| line.unwrap().parse().unwrap());
    assert_eq!(offsets.next(), Some(2 * MIB));
    second.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    assert_eq!(offsets.next(), Some(3 * MIB));
    server.kill();
    drop(second.stdin.take());
    pause(1500);
    server.restart();

    assert_eq!(offsets.collect::<Vec<_>>(), [4 * MIB, 5 * MIB, bytes.len()]);
    assert!(second.wait().unwrap().success());
    api.reads(api.entry("/from python/Gehäuse.stp")["content"]["file"].as_str().unwrap(), &bytes);
}
