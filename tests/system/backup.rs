//! `chunkvault backup`.

use std::fs;

use crate::harness::*;

/// A server on a copy of the backup, so that the folder itself stays as the backup left it.
fn restored(server: &Server, flags: &[&str]) -> Server {
    let restored = Server::new(flags);
    copy_tree(&server.dir.path().join("backup"), &restored.data);
    restored.started()
}

fn in_backup(server: &Server, folder: &str, id: &str) -> Vec<std::path::PathBuf> {
    let all = files_under(server.dir.path().join("backup/store/innovatorsolutions").join(folder));
    all.into_iter().filter(|path| path.to_str().unwrap().contains(id)).collect()
}

fn upload_as(api: &Api, id: &str, bytes: &[u8]) {
    let transaction = api.begin();
    api.send_file(&transaction, id, bytes);
    eventually("the id is free", || api.commit(&transaction, &[id]).send().is_success());
}

#[test]
fn a_backup_copies_only_what_is_new_and_opens_as_a_vault() {
    let server = Server::start(&[]);
    let api = server.admin();
    let large = content("backup", 3 * MIB);
    let (user, _) = api.add_user("designer");
    let [kept, empty, deleted] = [&large[..], b"", b"deleted"].map(|bytes| user.upload(bytes));
    user.create("Document", json!({ "native_file": deleted }));
    server.run_as("designer", &["backup", "backup"]).fails(1, "needs an admin");
    assert!(server.run(&["backup", "backup"]).ok().starts_with("3 files copied and verified"));
    let later = user.upload(b"later");
    user.delete_file(&deleted);
    server.await_trashed(&deleted);
    assert!(
        server.run(&["backup", "backup"]).ok().starts_with("1 files copied and verified (5 B); the backup holds 3")
    );
    assert!(server.run(&["check", "--deep", "--data", "backup"]).ok().contains("nothing is wrong"));
    assert!(server.run(&["backup", "backup"]).ok().starts_with("0 files copied"));

    let restored = restored(&server, &[]);
    let user = Api::sign_in(&restored.url, "designer", "secret");
    user.reads(&kept, &large);
    user.reads(&empty, b"");
    user.reads(&later, b"later");
    restored.run_as("designer", &["restore", &deleted]).ok();
    assert_eq!(user.get("Document?$select=native_file")["value"][0]["native_file@aras.id"], deleted);
    assert_eq!(restored.findings(), json!({}));
}

#[test]
fn a_cluster_on_a_bucket_is_backed_up_with_its_item_server() {
    let (items, s3) = (Server::items_only(), S3::start());
    let node = Server::behind(&items.url, &[]).on_s3(&s3.url).started();
    let bytes = content("bucket", 9 * MIB);
    let id = items.admin().at(&node.url).upload(&bytes);
    let advice = node.run(&["backup", "backup"]).stderr;
    assert!(advice.contains(&format!("--item-server {}/Server --service-user vault", items.url)), "{advice}");
    restored(&node, &[]).admin().reads(&id, &bytes);
    assert!(items.run(&["backup", "backup"]).stderr.contains("--items-only"));
    let mut items = restored(&items, &["--items-only"]);
    items.skips_final_check = true;
    assert!(items.admin().has_file(&id));
}

#[test]
#[cfg(debug_assertions)]
fn a_backup_that_is_killed_at_any_step_leaves_a_usable_folder() {
    let server = Server::start(&["--trash-ttl", "0"]);
    let api = server.admin();
    let reused = api.upload(b"before");
    let mut bytes_of_reused = b"before".to_vec();
    let steps =
        [("backup.blob", false), ("backup.copied", false), ("backup.swapped", true), ("backup.unclaimed", true)];
    for (step, is_new_in_place) in steps {
        let deleted = api.upload(b"deleted");
        server.run(&["backup", "backup"]).ok();
        api.delete_file(&deleted);
        api.delete_file(&reused);
        upload_as(&api, &reused, step.as_bytes());
        let added = api.upload(b"added");
        eventually("the old bytes are purged", || server.stored("trash", "").is_empty());
        let killed =
            Output::of(server.command(&["backup", "backup"]).env("FAILPOINTS", format!("{step}=return(kill)")));
        assert_eq!(killed.code, -1, "{step}");
        let restored = restored(&server, &[]);
        if is_new_in_place {
            restored.admin().reads(&reused, step.as_bytes());
            restored.admin().reads(&added, b"added");
        } else {
            restored.admin().reads(&reused, &bytes_of_reused);
            restored.admin().reads(&deleted, b"deleted");
        }
        bytes_of_reused = step.into();
    }
    server.run(&["backup", "backup"]).ok();
    assert!(server.run(&["check", "--deep", "--data", "backup"]).ok().contains("nothing is wrong"));
    assert_eq!(in_backup(&server, "", "").len(), server.stored("", "").len());
}

#[test]
fn damage_at_the_server_never_spoils_the_backup_and_deep_mends_the_backups_own() {
    let mut server = Server::start(&[]);
    server.skips_final_check = true;
    let api = server.admin();
    let [lost, flipped, rotten] = [(); 3].map(|()| api.upload(b"some bytes"));
    server.run(&["backup", "backup"]).ok();
    server.stored("", &lost).iter().for_each(|path| fs::remove_file(path).unwrap());
    flip_a_bit(&server.stored("files", &flipped)[0]);
    flip_a_bit(&in_backup(&server, "files", &rotten)[0]);
    flip_a_bit(&in_backup(&server, "manifests", &rotten)[0]);
    assert!(server.run(&["backup", "--deep", "backup"]).ok().starts_with("1 files copied"));
    assert!(server.run(&["check", "--deep", "--data", "backup"]).ok().starts_with("3 files, 30 B: nothing is wrong"));
    let [never_good, good] = [(); 2].map(|()| api.upload(b"some bytes"));
    flip_a_bit(&server.stored("files", &never_good)[0]);
    server.run(&["backup", "backup"]).fails(1, &format!("{never_good} is missing or damaged"));
    assert_eq!((in_backup(&server, "", &never_good).len(), in_backup(&server, "", &good).len()), (0, 2));
}

#[test]
fn a_backup_beside_uploads_and_deletions_is_whole() {
    let server = Server::start(&["--trash-ttl", "0"]);
    let api = server.admin();
    let ids: Vec<_> = (0..60).map(|_| api.upload(b"soon deleted")).collect();
    std::thread::scope(|scope| {
        let churn = scope.spawn(|| {
            for id in &ids {
                api.delete_file(id);
                api.upload(b"new");
            }
        });
        loop {
            _ = fs::remove_dir_all(server.dir.path().join("backup"));
            server.run(&["backup", "backup"]).ok();
            server.run(&["check", "--deep", "--data", "backup"]).ok();
            if churn.is_finished() {
                break;
            }
        }
    });
}

#[test]
fn a_backup_goes_only_into_an_empty_folder_or_its_own_earlier_one() {
    let (server, other) = (Server::start(&[]), Server::start(&[]));
    let id = server.admin().upload(b"some bytes");
    let folder = server.dir.path().join("backup");
    server.run(&["backup", "vault-data"]).fails(1, "is no backup");
    server.run(&["backup", "backup"]).ok();
    other.run(&["backup", folder.to_str().unwrap()]).fails(1, "another vault");

    let mut trial = Server::new(&[]);
    trial.data = folder;
    trial.restart();
    trial.admin().reads(&id, b"some bytes");
    server.run(&["backup", "backup"]).fails(1, "in use");
    trial.kill();
    let later = server.admin().upload(b"later");
    server.run(&["backup", "backup"]).ok();
    trial.url.clear();
    trial.restart();
    trial.admin().reads(&later, b"later");

    let only_there = trial.admin().upload(b"taken by the restored vault");
    trial.admin().delete_file(&only_there);
    trial.await_trashed(&only_there);
    trial.kill();
    server.run(&["backup", "backup"]).fails(1, "back up into another folder");
    trial.restart();
    trial.run(&["restore", &only_there]).ok();
    trial.admin().reads(&only_there, b"taken by the restored vault");
}

#[test]
fn a_server_that_has_gone_back_in_time_or_lost_its_items_does_not_replace_a_newer_backup() {
    let mut server = Server::new(&[]).on_sqlite().started();
    server.skips_final_check = true;
    server.run(&["backup", "backup"]).ok();
    let older = server.back_up_items();
    let id = server.admin().upload(b"only in the backup");
    server.run(&["backup", "backup"]).ok();
    server.stored("", &id).iter().for_each(|path| fs::remove_file(path).unwrap());
    server.restore_items(&older);
    server.run(&["backup", "backup"]).fails(1, "another one, or an older one");
    server.stop();
    fs::remove_dir_all(server.data.join("items")).unwrap();
    fs::remove_file(server.data.join("last-run.toml")).unwrap();
    server.restart();
    server.run(&["backup", "backup"]).fails(1, "another one, or an older one");

    let restored = restored(&server, &[]);
    restored.admin().reads(&id, b"only in the backup");
    restored.admin().upload(b"after the restore");
    let folder = server.dir.path().join("backup");
    assert!(restored.run(&["backup", folder.to_str().unwrap()]).ok().contains("holds 2 files"));
}

#[test]
fn files_that_are_served_in_place_are_left_out_and_lost_ones_are_named() {
    let mut server = Server::new(&["--existing-vault", "aras"]);
    server.skips_final_check = true;
    fs::create_dir(server.dir.path().join("aras")).unwrap();
    server.restart();
    let [in_place, lost] = [(); 2].map(|()| server.admin().upload(b"some bytes"));
    let folder = format!("aras/InnovatorSolutions/{}/{}/{}", &in_place[..1], &in_place[1..3], &in_place[3..]);
    fs::create_dir_all(server.dir.path().join(&folder)).unwrap();
    fs::write(server.dir.path().join(folder).join("part.stp"), "some bytes").unwrap();
    server.stored("", "").iter().for_each(|path| fs::remove_file(path).unwrap());
    let output = server.run(&["backup", "backup"]);
    assert!(!output.stderr.contains(&in_place));
    output.fails(1, &format!("{lost} is missing or damaged"));
}
