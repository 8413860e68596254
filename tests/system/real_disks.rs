//! Power cuts and a full disk, on loop mounts of our own. They need root and xfsprogs.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;
use crate::random_run::{Fate, Model};

struct Disk {
    image: PathBuf,
    mount: PathBuf,
    _dir: tempfile::TempDir,
}

fn run(program: &str, arguments: &[&str], path: &Path) -> String {
    Output::of(Command::new(program).args(arguments).arg(path)).ok()
}

impl Disk {
    fn new(file_system: &str, mebibytes: u64) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().canonicalize().unwrap();
        let disk = Self { image: root.join("image"), mount: root.join("mount"), _dir: dir };
        std::fs::File::create(&disk.image).unwrap().set_len(mebibytes << 20).unwrap();
        std::fs::create_dir(&disk.mount).unwrap();
        run(&format!("mkfs.{file_system}"), &["-q"], &disk.image);
        disk.mount();
        disk
    }

    fn mount(&self) {
        run("mount", &["-o", "loop", self.image.to_str().unwrap()], &self.mount);
    }

    /// Stops the file system dead, with its log unflushed. On any other path that would stop this machine's own.
    fn cut_power(&self) {
        let device = run("findmnt", &["-n", "-o", "SOURCE", "--mountpoint"], &self.mount);
        assert!(device.starts_with("/dev/loop"), "{device}");
        assert_eq!(
            run("losetup", &["-n", "-O", "BACK-FILE"], Path::new(device.trim())).trim(),
            self.image.to_str().unwrap()
        );
        assert_ne!(std::fs::metadata(&self.mount).unwrap().dev(), std::fs::metadata(&self.image).unwrap().dev());
        run("xfs_io", &["-x", "-c", "shutdown"], &self.mount);
    }

    fn remount(&self) {
        // A child that another test is starting may hold one of its files for a moment.
        eventually("the disk is unmounted", || Output::of(Command::new("umount").arg(&self.mount)).code == 0);
        self.mount();
    }

    fn server(&self, flags: &[&str]) -> Server {
        let mut server = Server::new(flags);
        server.data = self.mount.join("data");
        server
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        _ = Command::new("umount").arg(&self.mount).status();
    }
}

/// Uploads until the vault stops answering with success. Returns each commit that it tried.
fn load(api: &Api, seed: u64) -> Vec<(Model, Message)> {
    let (mut random, mut tried) = (StdRng::seed_from_u64(seed), Vec::new());
    let send = |request: &Message| request.try_send().ok().filter(Message::is_success);
    loop {
        let api = api.on(ROUTES[random.random_range(0..2)]);
        let Some(transaction) = send(&api.call("BeginTransaction", "")).map(|reply| api.transaction_in(&reply)) else {
            return tried;
        };
        let (id, size) = (new_id(), [100, 16_384, 200_000, 1_500_000][random.random_range(0..4)]);
        let (bytes, step) = (content(&id, size), size / 2 + 1);
        if !bytes
            .chunks(step)
            .enumerate()
            .all(|(index, chunk)| send(&api.chunk(&transaction, &id, index * step, chunk, size)).is_some())
        {
            return tried;
        }
        let commit = api.commit(&transaction, &[&id]);
        let fate = if send(&commit).is_some() { Fate::Committed } else { Fate::Unknown };
        tried.push((Model { files: vec![(id, size)], fate }, commit));
    }
}

fn cut_repeatedly(file_system: &str, cuts: u64, failpoints: &str) {
    let disk = Disk::new(file_system, 16 << 10);
    let mut server = disk.server(&[]).started();
    let (api, mut random, mut acknowledged) = (server.admin(), StdRng::seed_from_u64(knob("SEED", 1)), 0);
    for cut in 0..cuts {
        server.restart_with(failpoints);
        let tried: Vec<_> = std::thread::scope(|scope| {
            let api = &api;
            let workers: Vec<_> = (0..6).map(|worker| scope.spawn(move || load(api, cut * 100 + worker))).collect();
            pause(random.random_range(300..1200));
            disk.cut_power();
            server.kill();
            workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
        });
        disk.remount();
        server.restart();
        for (model, commit) in tried {
            model.hold_against(&api);
            acknowledged += u64::from(model.fate == Fate::Committed);
            // A repeat either succeeds with the right bytes, or says what the cut took.
            let repeated = commit.send();
            assert!(
                repeated.is_success() || model.fate != Fate::Committed && [400, 404].contains(&repeated.status()),
                "{}",
                repeated.text()
            );
            Model { fate: if repeated.is_success() { Fate::Committed } else { Fate::NeverCommitted }, ..model }
                .hold_against(&api);
        }
    }
    let files = api.get("File/$count").as_u64().unwrap();
    println!("{file_system}, {cuts} cuts: {acknowledged} acknowledged commits, {files} files; {}", server.findings());
    assert!(acknowledged > 0 && files >= acknowledged);
}

#[test]
#[ignore = "needs root"]
fn power_cuts_on_ext4_lose_no_acknowledged_commit() {
    cut_repeatedly("ext4", knob("CUTS", 3), "");
}

#[test]
#[ignore = "needs root"]
fn power_cuts_on_xfs_lose_no_acknowledged_commit() {
    cut_repeatedly("xfs", knob("CUTS", 3), "");
}

#[test]
#[ignore = "needs root"]
#[cfg(debug_assertions)]
fn power_cuts_do_lose_commits_with_the_syncs_removed() {
    let failure =
        std::panic::catch_unwind(|| cut_repeatedly("ext4", 10, "sync.skip=return")).expect_err("nothing was lost");
    let message = failure.downcast_ref::<String>().unwrap();
    // A large damaged file shows as a download that breaks off.
    assert!(
        ["file_damaged", "file_not_found", "UnexpectedEof", "the journal failed"]
            .iter()
            .any(|loss| message.contains(loss)),
        "{message}"
    );
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_gives_507_and_the_transaction_resumes_once_there_is_room() {
    // With a floor of zero, it is the disk itself that refuses.
    for floor in ["32MiB", "0"] {
        let disk = Disk::new("ext4", 160);
        let mut server = disk.server(&["--min-free-disk", floor]).started();
        let (api, bytes, filler) = (server.admin(), content("full", 64 * MIB), disk.mount.join("filler"));
        let (stored, (doomed, _)) = (api.upload(b"stored"), api.stage(&bytes[..MIB]));
        std::fs::write(&filler, vec![1; 80 * MIB]).unwrap();
        let (transaction, id) = (api.begin(), new_id());
        let chunks: Vec<_> = bytes
            .chunks(MIB)
            .enumerate()
            .map(|(index, chunk)| api.chunk(&transaction, &id, index * MIB, chunk, bytes.len()))
            .collect();
        let refused = chunks.iter().position(|chunk| chunk.send().status() != 200).unwrap();
        chunks[refused].send().fails(507, "disk_full");
        api.reads(&stored, b"stored");
        api.rollback(&doomed).send().is(200);
        server.restart();
        api.reads(&stored, b"stored");
        std::fs::remove_file(filler).unwrap();
        chunks[refused..].iter().for_each(|chunk| drop(chunk.send().is(200)));
        api.commit(&transaction, &[&id]).send().is(200);
        api.reads(&id, &bytes);
    }
}
