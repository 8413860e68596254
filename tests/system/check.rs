//! `chunkvault check`, and the scrub.

use std::fs;

use crate::harness::*;

#[test]
fn each_kind_of_loss_is_found_through_the_server_and_offline() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let [_, missing, flipped, vanished, garbled] = [(); 5].map(|()| api.upload(b"some bytes"));
    assert!(server.run(&["check", "--deep"]).ok().contains("5 files"));
    flip_a_bit(&server.stored("files", &flipped)[0]);
    server.run(&["check"]).ok();
    fs::remove_file(&server.stored("files", &missing)[0]).unwrap();
    server.stored("", &vanished).iter().for_each(|path| fs::remove_file(path).unwrap());
    fs::write(&server.stored("manifests", &garbled)[0], "{").unwrap();
    server.run(&["check"]).fails(1, &format!("no bytes\t{vanished}"));
    server.run(&["check", "--deep", "--repair"]).fails(1, &format!("damaged\t{flipped}"));
    server.stop();
    let offline = server.run(&["check", "--deep", "--json", "--data", "vault-data"]);
    let report: Value = serde_json::from_str(&offline.stdout).unwrap();
    assert_eq!((offline.code, &report["counts"]), (1, &json!({ "missing": 1, "damaged": 1, "no_bytes": 1 })));
    assert!(!offline.stdout.contains(&garbled), "its bytes were good, so it has a new manifest");
    assert!(server.stored("trash", "").is_empty());
    server.run(&["check", "--data", "nowhere"]).fails(2, "holds no vault");
}

#[test]
fn repair_trashes_an_orphan_only_after_a_transaction_lifetime() {
    let mut server = Server::new(&[]).on_sqlite().started();
    let (api, backup) = (server.admin(), server.dir.path().join("backup"));
    let kept = api.upload(b"kept");
    server.stop();
    copy_tree(&server.data.join("items"), &backup);
    server.restart();
    let orphan = api.upload(b"its File is lost with the newer database");
    server.stop();
    fs::remove_dir_all(server.data.join("items")).unwrap();
    copy_tree(&backup, &server.data.join("items"));
    fs::write(server.stored("files", &kept)[0].with_extension("00000000000000aa"), "stray").unwrap();
    server.restart();
    assert!(server.run(&["check", "--repair", &kept]).ok().contains("1 orphaned, 1 trashed"));
    assert!(server.run(&["check", "--repair"]).ok().contains("1 orphaned"));
    server.flags = vec!["--transaction-ttl".into(), "1s".into()];
    server.restart();
    eventually("the orphan is trashed", || server.run(&["check", "--repair"]).ok().contains("1 trashed"));
    assert_eq!(server.stored("files", &orphan).len(), 1);
    api.reads(&kept, b"kept");
}

#[test]
fn a_lost_or_damaged_manifest_is_made_anew_from_the_files_digest() {
    let mut server = Server::start(&[]);
    let api = server.admin();
    let [lost, flipped, swapped] = [(); 3].map(|()| api.upload(b"some bytes"));
    server.stop();
    fs::remove_file(&server.stored("manifests", &lost)[0]).unwrap();
    flip_a_bit(&server.stored("manifests", &flipped)[0]);
    fs::remove_file(&server.stored("manifests", &swapped)[0]).unwrap();
    fs::write(&server.stored("files", &swapped)[0], "SOME BYTES").unwrap();
    server.run(&["check", "--repair", "--data", "vault-data"]).fails(1, "1 no bytes, 1 orphaned, 2 restored");
    server.restart();
    api.download(&swapped).send().is(404);
    // An operator puts the right bytes back by hand, under any blob name.
    fs::write(server.stored("files", &swapped)[0].with_extension("00000000000000aa"), "some bytes").unwrap();
    for id in [lost, flipped, swapped] {
        api.reads(&id, b"some bytes");
        assert!(api.download(&id).send().get("Content-Disposition").unwrap().contains("part.stp"));
    }
}

#[test]
fn a_check_beside_uploads_and_deletions_raises_no_false_alarm() {
    let server = Server::start(&["--trash-ttl", "0"]);
    let mut load = server
        .command(&["bench", "--size", "2KiB", "--duration", "3s", "--cleanup"])
        .stdout(std::process::Stdio::null())
        .spawn()
        .unwrap();
    while load.try_wait().unwrap().is_none() {
        server.run(&["check", "--deep", "--repair"]).ok();
    }
    assert!(load.wait().unwrap().success());
    eventually("the space is free again", || server.stored("", "").is_empty());
}

#[test]
fn the_scrub_finds_damage_by_itself() {
    let mut server = Server::start(&["--scrub-interval", "1s"]);
    server.skips_final_check = true;
    let id = server.admin().upload(b"some bytes");
    flip_a_bit(&server.stored("files", &id)[0]);
    eventually("the scrub reports it", || server.status()["scrub"]["problems"] == 1);
    request("GET", &format!("{}/metrics", server.url)).send().says("chunkvault_scrub_problems 1");
}
