//! The section on a large tree of small files: `upload --to`, a second run, and `download`.

use std::process::{Command, Stdio};

use crate::contenders::Vault;
use crate::folders::keep_if_crowded;
use crate::harness::{Output, content, pause};
use crate::measure::seconds;

const FILES_IN_A_FOLDER: usize = 100;
/// A file that was changed more lately than this is read again by the next upload.
const SETTLING_MILLIS: u64 = 3500;

/// Times each command at two sizes, beside the local program that does the least of the same work.
pub fn up_and_down() {
    for files in [10_000, 100_000] {
        let mut vault = Vault::start(&[]);
        let root = vault.server.dir.path().to_owned();
        for number in 0..files {
            let folder = root.join(format!("tree/{}", number / FILES_IN_A_FOLDER));
            std::fs::create_dir_all(&folder).unwrap();
            std::fs::write(folder.join(format!("part-{number}.stp")), content(&number.to_string(), 1024)).unwrap();
        }
        pause(SETTLING_MILLIS);

        let local = |line: &str| seconds(|| Output::of(Command::new("sh").args(["-c", line]).current_dir(&root)).ok());
        let copy = local("cp -a tree copy && sync -f copy");
        let walk = local("find tree -printf '%s %T@ %C@\\n'");
        let steps = [
            ("first upload", "upload tree --to /p", "cp -a and sync", copy),
            ("second upload", "upload tree --to /p", "find", walk),
            ("download", "download /p/tree -o back", "cp -a and sync", copy),
        ];
        for (name, line, peer, peer_seconds) in steps {
            let mut mebibytes = 0;
            let command = vault.server.command(&line.split(' ').collect::<Vec<_>>());
            let taken = seconds(|| mebibytes = peak_mebibytes_of(command));
            let ratio = taken / peer_seconds;
            println!(
                "{files} files, {name}: {taken:.2} s, {ratio:.1} times {peer} ({peer_seconds:.2} s), {mebibytes} MiB"
            );
        }
        local("diff -r tree back/tree");
        keep_if_crowded(&mut vault.server.dir);
    }
}

/// Runs a command, and returns the most memory that it was seen to have had.
fn peak_mebibytes_of(mut command: Command) -> u64 {
    let mut child = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let mut peak_kibibytes = 0;
    while child.try_wait().unwrap().is_none() {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap_or_default();
        let peak =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.trim_end_matches("kB").trim().parse().ok());
        peak_kibibytes = peak.unwrap_or(peak_kibibytes);
        pause(10);
    }
    assert!(child.wait().unwrap().success());
    peak_kibibytes >> 10
}
