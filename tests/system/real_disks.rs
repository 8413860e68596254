//! Power cuts, full disks and encrypted ones, on mounts of our own. They need root, xfsprogs and bindfs.

use std::collections::HashSet;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::harness::*;
use crate::random_run::{Fate, Model};

/// Uploads until the vault stops answering with success. Returns each commit that it tried, and when that ended.
fn load(api: &Api, seed: u64) -> Vec<(Model, Message, Instant)> {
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
        tried.push((Model { files: vec![(id, size)], fate }, commit, Instant::now()));
    }
}

/// Does the same through tus. What stands for the commit is the request with the last byte.
fn load_by_tus(api: &Api, seed: u64) -> Vec<(Model, Message, Instant)> {
    let (mut random, mut tried) = (StdRng::seed_from_u64(seed), Vec::new());
    let send = |request: &Message| request.try_send().ok().filter(Message::is_success);
    loop {
        let size = [100, 16_384, 200_000, 1_500_000][random.random_range(0..4)];
        let Some(upload) = send(&api.creation(size)).map(Message::created) else { return tried };
        let bytes = content(&upload.file, size);
        if send(&api.patch(&upload, 0, &bytes[..size - 1])).is_none() {
            return tried;
        }
        let last = api.patch(&upload, size - 1, &bytes[size - 1..]);
        let fate = if send(&last).is_some() { Fate::Committed } else { Fate::Unknown };
        tried.push((Model { files: vec![(upload.file, size)], fate }, last, Instant::now()));
    }
}

fn cut_repeatedly(file_system: &str, cuts: u64, failpoints: &str) {
    let disk = Disk::new(file_system, 16 << 10);
    let receiver = Receiver::start();
    let flags = [&TUS[..], &["--hook-events", "file.committed"]].concat();
    let mut server = disk.server(&flags).with_hook(&receiver).started();
    let (api, mut random, mut acknowledged) = (server.admin(), StdRng::seed_from_u64(knob("SEED", 1)), 0);
    for cut in 0..cuts {
        // The events of this round are still in the queue when the power goes.
        receiver.answer(503);
        server.restart_with(failpoints);
        let (cut_began, tried): (_, Vec<_>) = std::thread::scope(|scope| {
            let api = &api;
            let workers: Vec<_> = (0..6)
                .map(|worker| {
                    scope.spawn(move || [load, load, load_by_tus][worker as usize % 3](api, cut * 100 + worker))
                })
                .collect();
            pause(random.random_range(300..1200));
            let cut_began = disk.cut_power();
            server.kill();
            (cut_began, workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect())
        });
        disk.remount();
        receiver.answer(200);
        server.restart();
        for (mut model, commit, answered) in tried {
            // ext4 can report success for a sync that its shutdown cuts short. After a real cut, no server is left to
            // pass that on.
            if answered >= cut_began {
                model.fate = Fate::Unknown;
            }
            model.hold_against(&api);
            acknowledged += u64::from(model.fate == Fate::Committed);
            // Without syncs the journal forgets commits too, and it is the loss of files that has to show.
            if !failpoints.is_empty() {
                continue;
            }
            // A repeat either succeeds with the right bytes, or says what the cut took.
            let repeated = commit.send();
            assert!(
                repeated.is_success() || model.fate != Fate::Committed && [400, 404, 409].contains(&repeated.status()),
                "{}",
                repeated.text()
            );
            Model { fate: if repeated.is_success() { Fate::Committed } else { Fate::NeverCommitted }, ..model }
                .hold_against(&api);
        }
    }
    let files = api.get("File/$count").as_u64().unwrap();
    if failpoints.is_empty() {
        eventually("the hook has been told of every File", || {
            let told = receiver.taken("file.committed");
            HashSet::<_>::from_iter(told.iter().map(|event| event["data"]["file"]["id"].as_str())).len() as u64 == files
        });
    }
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
        let (api, bytes, filler) = (server.admin(), content("full", 64 * MIB), disk.mount.path.join("filler"));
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

#[test]
#[ignore = "needs root"]
fn a_power_cut_behind_fuse_loses_no_commit_of_several_files() {
    let disk = Disk::new("ext4", 256);
    let fuse = Mount::fuse(&disk.mount.path);
    let mut server = Server::start(&["--store", &fuse.text("store")]);
    let api = server.admin();
    for count in [1, 2, 70] {
        let (transaction, ids) = (api.begin(), Vec::from_iter((0..count).map(|_| new_id())));
        ids.iter().for_each(|id| api.send_file(&transaction, id, id.as_bytes()));
        api.commit(&transaction, &Vec::from_iter(ids.iter().map(String::as_str))).send().is(200);
        disk.cut_power();
        server.kill();
        fuse.unmount();
        disk.remount();
        fuse.show_through_fuse(&disk.mount.path);
        server.restart();
        assert_eq!(server.findings(), json!({}));
        ids.iter().for_each(|id| api.reads(id, id.as_bytes()));
    }
}

#[test]
#[ignore = "needs root"]
fn a_full_store_shows_in_the_status_and_the_commit_goes_on_once_there_is_room() {
    let disk = Mount::tmpfs(32);
    let server = Server::start(&["--store", &disk.text("store")]);
    let (api, bytes) = (server.admin(), content("full store", MIB));
    let (stored, (transaction, id)) = (api.upload(b"stored"), api.stage(&bytes));
    let filler = disk.fill();
    api.commit(&transaction, &[&id]).send().fails(507, "disk_full");
    let status = server.status();
    assert_eq!([&status["free_bytes"], &status["store_free_bytes"]], [0, 0]);
    assert!(status["staging_free_bytes"].as_u64().unwrap() > 0);
    api.request("GET", "/metrics").send().says("chunkvault_free_bytes 0\n");
    assert!(server.run(&["status"]).ok().contains("0 B free (store 0 B, staging "));
    api.reads(&stored, b"stored");
    std::fs::remove_file(filler).unwrap();
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, &bytes);
}

#[test]
#[ignore = "needs root"]
fn a_store_whose_disk_fails_costs_no_staged_file() {
    let disk = Disk::new("ext4", 64);
    let server = Server::start(&["--store", &disk.mount.text("store")]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    disk.cut_power();
    assert!(api.commit(&transaction, &[&id]).send().status() >= 500);
    disk.remount();
    api.commit(&transaction, &[&id]).send().is(200);
    api.reads(&id, b"solid");
}

#[test]
#[ignore = "needs root"]
fn an_encrypted_volume_holds_nothing_in_the_clear() {
    const MARKER: &str = "a drawing that nobody else may see";
    let image_shows_marker = |is_encrypted: bool| {
        let disk = Disk::made(&std::env::temp_dir(), 96, &["mkfs.ext4", "-q", "-O", "encrypt"], &["-o", "loop"]);
        let mut server = disk.server(&["--min-free-disk", "0"]);
        std::fs::create_dir(&server.data).unwrap();
        if is_encrypted {
            let add_key = r#"head -c 64 /dev/urandom | xfs_io -c add_enckey "$0""#;
            let added = run_on("sh", &["-c", add_key], &disk.mount.path);
            run_on(
                "xfs_io",
                &["-c", &format!("set_encpolicy {}", added.split_whitespace().last().unwrap())],
                &server.data,
            );
        }
        server.restart();
        let bytes = MARKER.repeat(100_000).into_bytes();
        let id = server.admin().upload_named(MARKER, &bytes);
        server.restart();
        server.admin().reads(&id, &bytes);
        drop(server);
        disk.mount.unmount();
        memchr::memmem::find(&std::fs::read(&disk.image).unwrap(), MARKER.as_bytes()).is_some()
    };
    assert!(image_shows_marker(false));
    assert!(!image_shows_marker(true));
}
