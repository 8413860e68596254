//! An Aras vault folder: served in place, imported, and exported again.

use std::fs;
use std::path::{Path, PathBuf};

use crate::harness::*;

fn folder_of(root: &Path, database: &str, id: &str) -> PathBuf {
    root.join(database).join(&id[..1]).join(&id[1..3]).join(&id[3..])
}

pub fn put(root: &Path, database: &str, id: &str, name: &str, bytes: &[u8]) -> PathBuf {
    fs::create_dir_all(folder_of(root, database, id)).unwrap();
    let path = folder_of(root, database, id).join(name);
    fs::write(&path, bytes).unwrap();
    path
}

#[test]
fn a_folder_is_served_in_place_under_the_same_authorisation() {
    let (old, [listed, unlisted, altered]) = (tempfile::tempdir().unwrap(), [(); 3].map(|()| new_id()));
    put(old.path(), "INNOVATORSOLUTIONS", &listed.to_lowercase(), "SHORTE~1.STP", b"old drawing");
    put(old.path(), "INNOVATORSOLUTIONS", &listed.to_lowercase(), "Thumbs.db", b"litter");
    put(old.path(), "INNOVATORSOLUTIONS", &unlisted.to_lowercase(), "secret.stp", b"no File item");
    put(old.path(), "INNOVATORSOLUTIONS", &altered.to_lowercase(), "a.stp", b"old dr4wing");
    let before = files_under(old.path());
    let server = Server::new(&["--existing-vault", old.path().to_str().unwrap()])
        .with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD)
        .started();
    let (api, service) = (server.admin(), Api::sign_in(&server.url, "vault", SERVICE_PASSWORD));
    for id in [&listed, &altered] {
        let mut file = file_json(id, &format!("{}.stp", "図".repeat(100)), 11);
        file["checksum"] = md5_hex("old drawing").into();
        service.create("File", file);
    }
    api.reads(&listed, b"old drawing");
    assert_eq!(api.download(&listed).header("Range", "bytes=4-").send().is(206).text(), "drawing");
    assert_eq!(server.run(&["download", &listed, "-o", "-"]).ok(), "old drawing");
    api.download(&listed).without("Authorization").send().is(401);
    api.download(&unlisted).send().is(404);
    api.download(&altered).send().fails(500, "file_damaged");
    let transaction = api.begin();
    api.send_file(&transaction, &unlisted, b"same length!");
    api.commit(&transaction, &[&unlisted]).send().fails(409, "file_id_taken");
    api.delete_file(&listed);
    assert_eq!((server.findings(), files_under(old.path())), (json!({}), before));
}

#[test]
fn import_and_export_round_trip_and_can_be_run_again() {
    let mut server = Server::start(&[]);
    let (old, out) = (server.dir.path().join("old"), server.dir.path().join("out"));
    let files: Vec<_> = [0, 10, 3 * MIB].map(|size| (new_id(), content("import", size))).into();
    files.iter().for_each(|(id, bytes)| drop(put(&old, "InnovatorSolutions", id, "Zeichnung ü.stp", bytes)));
    put(&old, "other", &new_id(), "b.stp", b"another database");
    let import = ["import", "old", "--create-items"];
    server.run(&import).fails(1, "Stop that server first");
    server.stop();
    if cfg!(debug_assertions) {
        assert_ne!(Output::of(server.command(&import).env("FAILPOINTS", "commit.claimed=return(kill)")).code, 0);
    }
    assert!(server.run(&import).ok().contains("files copied and verified"));
    assert!(server.run(&import).ok().contains("0 files copied and verified (0 B), 4 there already"));
    assert!(server.run(&["export", "out"]).ok().starts_with("4 files copied"));
    assert!(server.run(&["export", "out"]).ok().starts_with("0 files copied"));
    let listing = |root: &Path| {
        files_under(root)
            .iter()
            .map(|path| (path.strip_prefix(root).unwrap().to_owned(), fs::read(path).unwrap()))
            .collect::<Vec<_>>()
    };
    assert!(listing(&old) == listing(&out));
    put(&old, "InnovatorSolutions", &files[1].0, "Zeichnung ü.stp", b"other bytes");
    server.run(&import).fails(1, "other bytes under this id");
    server.run(&["import", "out/other"]).fails(1, "holds no files");
    server.restart();
    files.iter().for_each(|(id, bytes)| server.admin().reads(id, bytes));
    assert_eq!(server.findings(), json!({}));
}
