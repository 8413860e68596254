//! The packages that `deploy/package` builds, unpacked into a folder of their own.

use std::path::Path;
use std::process::Command;

use super::deployed;
use crate::harness::*;

fn run(command: &mut Command) -> String {
    Output::of(command).ok()
}

/// Checks what both packages put under their prefix, and does the main job with the packed program.
fn is_complete(tree: &Path, prefix: &str) {
    let read = |path: &str| std::fs::read_to_string(tree.join(path)).unwrap();
    let unit = read("lib/systemd/system/chunkvault.service");
    assert!(unit.contains(&format!("\nExecStart={prefix}/bin/chunkvault serve\n")), "{unit}");
    assert!(read("share/bash-completion/completions/chunkvault").contains("--min-free-disk"));
    assert!(read("share/doc/chunkvault/docs/tutorial.md").contains("chunkvault upload"));
    let page = run(Command::new("zcat").arg(tree.join("share/man/man1/chunkvault-serve.1.gz")));
    assert!(page.contains("CHUNKVAULT_LISTEN"), "{page}");

    let mut server = Server::new(&[]);
    server.program = tree.join("bin/chunkvault");
    server.restart();
    let id = server.admin().upload(b"solid");
    server.admin().reads(&id, b"solid");
}

#[test]
#[ignore = "needs dpkg-dev"]
fn the_tarball_and_the_deb_hold_a_working_program_with_its_unit_and_manual() {
    let folder = tempfile::tempdir().unwrap();
    let out = folder.path().join("a folder");
    let binary = env!("CARGO_BIN_EXE_chunkvault");
    let printed = run(Command::new(deployed("package")).args(["--binary", binary, "--out"]).arg(&out));
    let [tarball, deb] = printed.lines().collect::<Vec<_>>()[..] else { panic!("{printed}") };

    let local = folder.path().join("local");
    std::fs::create_dir(&local).unwrap();
    run(Command::new("tar").args(["--extract", "--strip-components=1", "--file", tarball, "--directory"]).arg(&local));
    is_complete(&local, "/usr/local");

    let root = folder.path().join("root");
    run(Command::new("dpkg-deb").args(["--raw-extract", deb]).arg(&root));
    is_complete(&root.join("usr"), "/usr");
    let control = run(Command::new("dpkg-deb").args(["--field", deb]));
    assert!(control.contains(&format!("Version: {}\n", env!("CARGO_PKG_VERSION"))), "{control}");
    assert!(control.contains("Depends: libc6 (>= "), "{control}");
    run(Command::new("md5sum").args(["--check", "DEBIAN/md5sums"]).current_dir(&root));
}
