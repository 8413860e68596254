//! Folders that other programs look into, and mounts that go away.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::existing_vault::put;
use crate::harness::*;

/// Leaves in every folder what macOS, Windows, Office and a NAS would. Returns the files.
fn litter(root: &Path) -> Vec<PathBuf> {
    let entries: Vec<_> = walkdir::WalkDir::new(root).into_iter().map(Result::unwrap).collect();
    let mut files = Vec::new();
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name().to_str().unwrap());
        if entry.file_type().is_dir() {
            let names = [".DS_Store", "Thumbs.db", "desktop.ini", "Icon\r", "~$plan.docx", "#recycle/a/b/c/old.stp"];
            files.extend(names.map(|name| path.join(name)));
            files.push(path.join(OsStr::from_bytes(b"._caf\xe9")));
        } else {
            let beside = [format!("._{name}"), format!(".AppleDouble/{name}"), format!("@eaDir/{name}/SYNOINDEX")];
            files.extend(beside.map(|name| path.with_file_name(name)));
        }
    }
    for file in &files {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, "litter").unwrap();
    }
    files
}

#[track_caller]
fn is_untouched(files: &[PathBuf]) {
    for file in files {
        assert_eq!(fs::read_to_string(file).ok().as_deref(), Some("litter"), "{}", file.display());
    }
}

#[test]
fn litter_in_the_data_folder_the_store_and_a_backup_is_ignored_and_stays() {
    let mut server = Server::start(&["--trash-ttl", "1h"]);
    let api = server.admin();
    let (kept, deleted, (transaction, waiting)) = (api.upload(b"kept"), api.upload(b"deleted"), api.stage(b"waiting"));
    api.delete_file(&deleted);
    server.await_trashed(&deleted);
    server.run(&["backup", "backup"]).ok();
    server.stop();
    let mut files = [litter(&server.data), litter(&server.dir.path().join("backup"))].concat();
    // The one exception is a name that is not UTF-8 in a folder of sled's own.
    server.refuses_to_start("is not one of its files; move it away");
    files.retain(|file| !file.ends_with(OsStr::from_bytes(b"blobs/._caf\xe9")) || fs::remove_file(file).is_err());

    server.restart();
    api.reads(&kept, b"kept");
    api.commit(&transaction, &[&waiting]).send().is(200);
    assert_eq!(server.run(&["trash"]).ok().lines().count(), 1);
    assert!(server.run(&["check", "--deep", "--repair"]).ok().contains("2 files, 11 B: nothing is wrong"));
    server.run(&["backup", "backup"]).ok();
    assert!(server.run(&["check", "--deep", "--data", "backup"]).ok().contains("nothing is wrong"));
    server.flags = vec!["--trash-ttl".into(), "0".into()];
    server.restart();
    eventually("the trash is emptied", || server.run(&["trash"]).ok().is_empty());
    assert!(server.status()["jobs"].as_object().unwrap().values().all(|job| job["error"].is_null()));
    server.stop();
    assert!(server.run(&["export", "out"]).ok().starts_with("2 files copied"));
    is_untouched(&files);
}

#[test]
fn litter_in_a_bucket_is_ignored_and_stays() {
    let s3 = S3::start();
    let mut server = Server::new(&[]).on_s3(&s3.url).started();
    let id = server.admin().upload(b"kept");
    let mut files = litter(&s3.dir.path().join("bucket/vault"));
    // A key is text with no control character.
    files.retain(|file| file.to_str().is_some_and(|name| !name.contains('\r')) || fs::remove_file(file).is_err());
    server.restart();
    server.admin().reads(&id, b"kept");
    assert!(server.run(&["check", "--deep", "--repair"]).ok().contains("1 files, 4 B: nothing is wrong"));
    is_untouched(&files);
}

#[test]
fn litter_in_an_aras_vault_folder_is_never_taken_for_a_file() {
    let mut server = Server::new(&["--existing-vault", "old"]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD);
    let (old, [drawing, backup, lost, thumbnails]) = (server.dir.path().join("old"), [(); 4].map(|()| new_id()));
    put(&old, "InnovatorSolutions", &drawing, "part.stp", b"drawing");
    put(&old, "InnovatorSolutions", &backup, "part.bak", b"results");
    put(&old, "InnovatorSolutions", &backup, "part.dwg", b"a stray");
    put(&old, "InnovatorSolutions", &lost, "Thumbs.db", b"litter");
    put(&old, "InnovatorSolutions", &thumbnails, "Thumbs.db", b"litter");
    let files = litter(&old);
    server.restart();
    server.skips_final_check = true;
    let (api, service) = (server.admin(), Api::sign_in(&server.url, "vault", SERVICE_PASSWORD));
    // Somebody has really stored the last one.
    for (id, name, size) in [(&drawing, "renamed.stp", 7), (&lost, "lost.stp", 6), (&thumbnails, "Thumbs.db", 6)] {
        service.create("File", file_json(id, name, size));
    }
    api.reads(&drawing, b"drawing");
    api.reads(&thumbnails, b"litter");
    api.download(&lost).send().is(404);

    server.stop();
    server.run(&["import", "old"]).fails(1, "it holds several files");
    server.restart();
    service.create("File", file_json(&backup, "part.bak", 7));
    server.stop();
    let import = server.run(&["import", "old", "--create-items"]);
    assert!(
        import.stderr.contains(&format!("{} holds only what programs leave behind", &lost[3..])),
        "{}",
        import.stderr
    );
    assert!(import.ok().starts_with("1 files copied and verified (7 B), 2 there already"));
    server.flags.clear();
    server.restart();
    api.reads(&drawing, b"drawing");
    api.reads(&backup, b"results");
    api.reads(&thumbnails, b"litter");
    is_untouched(&files);
}

/// Leaves an empty folder in place of `path`, as an unmount does, until the returned function is called.
#[allow(clippy::disallowed_methods)]
fn unmount(path: &Path) -> impl FnOnce() + use<> {
    let (path, away) = (path.to_owned(), path.with_file_name("@tmp"));
    fs::rename(&path, &away).unwrap();
    fs::create_dir(&path).unwrap();
    move || {
        fs::remove_dir(&path).expect("something was written into the mount point");
        fs::rename(away, path).unwrap();
    }
}

#[test]
fn an_unmounted_store_is_an_outage_and_nothing_is_written_in_its_place() {
    let server = Server::start(&[]);
    let api = server.admin();
    let (stored, deleted, (transaction, id)) = (api.upload(b"stored"), api.upload(b"deleted"), api.stage(b"waiting"));
    let mount_again = unmount(&server.data.join("store"));
    api.delete_file(&deleted);
    let calls = [
        api.download(&stored),
        api.commit(&transaction, &[&id]),
        api.request("GET", "/vault/trash"),
        server.operate("POST", "check"),
        server.operate("GET", "backup"),
    ];
    calls.iter().for_each(|call| drop(call.send().fails(503, "store_unavailable")));
    api.request("GET", "/metrics").send().says("damaged_reads_total 0\n");
    assert!(server.run(&["status"]).ok().contains("is a mount missing?"));
    mount_again();
    api.reads(&stored, b"stored");
    api.commit(&transaction, &[&id]).send().is(200);
    server.await_trashed(&deleted);
    assert_eq!(server.findings(), json!({}));
}

#[test]
#[cfg(debug_assertions)]
fn a_store_that_goes_away_during_a_commit_keeps_its_mount_point_empty() {
    let mut server = Server::new(&[]);
    server.restart_with("commit.placed=1*sleep(1500)");
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let commit = api.commit(&transaction, &[&id]);
    let under_way = commit.begin(commit.body.len()).unwrap();
    pause(500);
    let mount_again = unmount(&server.data.join("store"));
    under_way.reply().unwrap().fails(503, "store_unavailable");
    mount_again();
    commit.send().is(200);
}

#[test]
fn an_unmounted_aras_vault_folder_is_an_outage_and_its_ids_stay_taken() {
    let server = Server::new(&["--existing-vault", "old"]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD);
    let (old, id) = (server.dir.path().join("old"), new_id());
    put(&old, "InnovatorSolutions", &id, "part.stp", b"drawing");
    let mut server = server.started();
    Api::sign_in(&server.url, "vault", SERVICE_PASSWORD).create("File", file_json(&id, "part.stp", 7));
    let (api, mount_again) = (server.admin(), unmount(&old));
    api.download(&id).send().fails(503, "store_unavailable");
    let transaction = api.begin();
    api.send_file(&transaction, &id, b"planted");
    api.commit(&transaction, &[&id]).send().fails(503, "store_unavailable");
    // The mount may be late for a start, or be that of one database.
    server.restart();
    api.download(&id).send().fails(503, "store_unavailable");
    mount_again();
    api.reads(&id, b"drawing");
    let mount_again = unmount(&old.join("InnovatorSolutions"));
    api.download(&id).send().fails(503, "store_unavailable");
    mount_again();
}

#[test]
fn the_disk_alert_holds_down_to_no_space_and_every_server_reports_its_space() {
    let rules = include_str!("../../deploy/alerts.yml");
    assert!(rules.contains("expr: chunkvault_free_bytes < "));
    // An item server alone must not look full, now that zero counts.
    let metrics = Server::items_only().admin().request("GET", "/metrics").send().text();
    let free_bytes = metrics.lines().find_map(|line| line.strip_prefix("chunkvault_free_bytes "));
    assert!(free_bytes.unwrap().parse::<u64>().unwrap() > 0);
}
