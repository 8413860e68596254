//! A disk that fails to write a staged file after its chunk was acknowledged. These need root.

use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use crate::harness::*;

const BLOCK_BYTES: u64 = 4096;

/// ext4 on an image in a small tmpfs. A block of the image that has no memory behind it cannot be written while
/// the tmpfs is full.
struct FailingDisk {
    disk: Disk,
    backing: Mount,
}

impl FailingDisk {
    fn new() -> Self {
        let backing = Mount::tmpfs(100);
        let mkfs = ["mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0"];
        // Without delayed allocation, a file's blocks are known before they are written. The other two options
        // keep the journal from writing them early.
        let disk = Disk::made(&backing.path, 96, &mkfs, &["-o", "loop,nodelalloc,data=writeback,commit=600"]);
        run_on("fallocate", &["-l", "96MiB"], &disk.image);
        Self { disk, backing }
    }

    /// From now until [`Self::mend`], the file's first block cannot be written. Returns where that block is.
    fn break_under(&self, file: &Path) -> u64 {
        let extents = run_on("filefrag", &["-e", "-b4096"], file);
        let first = extents.lines().find(|line| line.trim_start().starts_with("0:")).unwrap();
        let block: u64 = first.split(':').nth(2).unwrap().split("..").next().unwrap().trim().parse().unwrap();
        let offset = block * BLOCK_BYTES;
        assert!(self.is_blank_at(offset), "the block has been written already");
        self.backing.fill();
        run_on("fallocate", &["--punch-hole", "-o", &offset.to_string(), "-l", "4096"], &self.disk.image);
        self.backing.fill();
        offset
    }

    fn mend(&self, offset: u64) {
        assert!(self.is_blank_at(offset), "the write has not failed");
        std::fs::remove_file(self.backing.fill()).unwrap();
    }

    fn is_blank_at(&self, offset: u64) -> bool {
        let mut on_disk = [1; 16];
        std::fs::File::open(&self.disk.image).unwrap().read_exact_at(&mut on_disk, offset).unwrap();
        on_disk == [0; 16]
    }

    /// As the kernel does by itself after half a minute. Nobody is told of a staged file's error here.
    fn write_back(&self) {
        // Each by itself: the loop driver reports success for a merged write whose first block could be written.
        for path in files_under(self.disk.mount.path.join("data/staging")) {
            chunkvault_storage::durable::start_writeback(&std::fs::File::open(path).unwrap(), 0..0);
        }
        Command::new("sync").arg("--file-system").arg(&self.disk.mount.path).output().unwrap();
    }
}

/// As memory pressure does.
fn drop_unused_inodes() {
    // The first round frees the names, which hold the inodes.
    for _ in 0..2 {
        std::fs::write("/proc/sys/vm/drop_caches", "3").unwrap();
    }
}

/// `meanwhile` runs while the staged file's block is broken.
fn the_loss_is_noticed(configure: impl FnOnce(Server) -> Server, meanwhile: impl FnOnce(&FailingDisk, &mut Server)) {
    let failing = FailingDisk::new();
    let mut server = configure(failing.disk.server(&["--min-free-disk", "0", "--max-connections", "16"])).started();
    let (api, bytes) = (server.admin(), content("write error", 4000));
    let (transaction, id) = api.stage(&bytes);
    let offset = failing.break_under(&files_under(server.data.join("staging"))[0]);
    meanwhile(&failing, &mut server);
    failing.mend(offset);

    let (other, ids) = (api.begin(), [new_id(), new_id()]);
    ids.iter().for_each(|id| api.send_file(&other, id, b"a neighbour"));
    api.commit(&other, &[&ids[0], &ids[1]]).send().is(200);

    drop_unused_inodes();
    let refusal = api.commit(&transaction, &[&id]).send();
    assert!([400, 500].contains(&refusal.status()), "{} {}", refusal.status(), refusal.text());
    assert!(!api.has_file(&id));
    api.commit(&transaction, &[&id]).send().fails(400, "file_incomplete");
    api.send_file(&transaction, &id, &bytes);
    api.commit(&transaction, &[&id]).send().is(200);
    drop_unused_inodes();
    api.reads(&id, &bytes);
}

fn fail_and_forget(failing: &FailingDisk, _: &mut Server) {
    failing.write_back();
    drop_unused_inodes();
}

#[test]
#[ignore = "needs root"]
fn a_write_error_is_seen_although_the_inode_could_have_left_the_cache() {
    the_loss_is_noticed(|server| server, fail_and_forget);
}

#[test]
#[ignore = "needs root"]
fn a_write_error_is_seen_when_the_file_is_copied_to_another_disk_or_a_bucket() {
    let (folder, s3) = (tempfile::tempdir().unwrap(), S3::start());
    the_loss_is_noticed(|server| server.with("CHUNKVAULT_STORE", folder.path().to_str().unwrap()), fail_and_forget);
    the_loss_is_noticed(|server| server.on_s3(&s3.url), fail_and_forget);
}

#[test]
#[ignore = "needs root"]
fn a_write_error_is_seen_with_more_uploads_than_descriptors() {
    the_loss_is_noticed(
        |server| server,
        |failing, server| {
            let api = server.admin();
            (0..30).for_each(|_| drop(api.stage(b"another upload")));
            let descriptors = std::fs::read_dir(format!("/proc/{}/fd", server.pid().as_raw_nonzero())).unwrap();
            let targets = descriptors.flatten().filter_map(|entry| std::fs::read_link(entry.path()).ok());
            assert!(targets.filter(|target| target.starts_with(server.data.join("staging"))).count() <= 9);
            fail_and_forget(failing, server);
        },
    );
}

#[test]
#[ignore = "needs root"]
fn a_write_error_is_seen_across_a_restart_that_finds_the_bytes_in_the_cache() {
    the_loss_is_noticed(
        |server| server,
        |failing, server| {
            let transaction = server.status()["transactions"][0]["id"].as_str().unwrap().to_string();
            server.kill();
            failing.write_back();
            server.restart();
            server.admin().progress(&transaction).is(200);
        },
    );
}
