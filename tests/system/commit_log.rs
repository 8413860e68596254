//! The commit log, through which small commits go. The temporary folder must be on ext4, XFS or tmpfs.
#![cfg(target_os = "linux")]

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

/// Keeps the log's job from emptying it, as if the server died within seconds of each commit.
#[cfg(debug_assertions)]
const NEVER_SETTLED: &str = "log.settled=return(eio)";

/// Returns a server that is not started yet, on a file system that the log is used on.
fn new_server(flags: &[&str]) -> Server {
    let mut server = Server::new(flags);
    let is_suitable = chunkvault_storage::durable::can_sync_file_system(&fs::File::open(server.dir.path()).unwrap());
    if !is_suitable {
        server.dir = tempfile::tempdir_in("/dev/shm").unwrap();
        server.data = server.dir.path().join("vault-data");
    }
    server
}

fn segments(server: &Server) -> Vec<PathBuf> {
    let paths = ["0", "1"].map(|name| server.data.join("commit-log").join(name));
    paths.into_iter().filter(|path| path.exists()).collect()
}

fn logged_bytes(server: &Server) -> u64 {
    segments(server).iter().map(|segment| segment.metadata().unwrap().len()).sum()
}

/// A copy of the journal, as a power cut may leave it.
#[cfg(debug_assertions)]
struct JournalCopy(PathBuf);

#[cfg(debug_assertions)]
impl JournalCopy {
    fn of(server: &Server) -> Self {
        let copy = server.dir.path().join(new_id());
        copy_tree(&server.data.join("journal"), &copy);
        Self(copy)
    }

    fn put_back(&self, server: &Server) {
        fs::remove_dir_all(server.data.join("journal")).unwrap();
        copy_tree(&self.0, &server.data.join("journal"));
    }
}

#[test]
#[ignore = "needs strace"]
fn a_small_commit_takes_two_syncs_and_seven_without_the_log() {
    const COMMITS: usize = 40;
    for (uses_log, expected) in [("true", 2), ("false", 7)] {
        let server = new_server(&["--commit-log", uses_log]).started();
        let api = server.admin();
        // In one shard, whose folders the first commit creates.
        let upload = || {
            let (transaction, id) = (api.begin(), format!("AA{}", &new_id()[2..]));
            api.send_file(&transaction, &id, b"small");
            api.commit(&transaction, &[&id]).send().is(200);
        };
        upload();
        let syncs = count_syncs(&server, || (0..COMMITS).for_each(|_| upload()));
        assert_eq!(syncs / COMMITS, expected, "{syncs} syncs");
    }
}

#[test]
fn the_log_is_emptied_within_seconds_and_at_a_stop() {
    let mut server = new_server(&[]).started();
    let api = server.admin();
    eventually("a commit is seen in the log", || {
        api.upload(b"small");
        logged_bytes(&server) > 0
    });
    eventually("the log is empty", || logged_bytes(&server) == 0);

    api.upload(b"small");
    server.stop();
    assert_eq!(logged_bytes(&server), 0);
}

#[test]
#[cfg(debug_assertions)]
fn a_start_puts_back_what_a_power_cut_has_taken_from_the_store_and_the_journal() {
    let losses: [fn(&PathBuf); 4] = [
        |path| fs::remove_file(path).unwrap(),
        |path| fs::remove_dir_all(path.parent().unwrap()).unwrap(),
        |path| fs::write(path, "").unwrap(),
        |path| fs::write(path, vec![0; path.metadata().unwrap().len() as usize]).unwrap(),
    ];
    for (loss, loses_the_begin) in losses.into_iter().zip([true, false, true, false]) {
        let mut server = new_server(&[]);
        server.restart_with(NEVER_SETTLED);
        let api = server.admin();
        let before_begin = JournalCopy::of(&server);
        let (transaction, id) = api.stage(b"acknowledged");
        let before_commit = JournalCopy::of(&server);
        let commit = api.commit(&transaction, &[&id]);
        commit.send().is(200);

        server.kill();
        server.stored("", &id).iter().for_each(loss);
        if loses_the_begin { before_begin } else { before_commit }.put_back(&server);
        server.restart();

        assert_eq!(logged_bytes(&server), 0);
        // Taken for a first attempt, this would be refused, and the refusal would release the File's bytes.
        commit.send().succeeds();
        api.rollback(&transaction).send().fails(409, "transaction_committed");
        api.reads(&id, b"acknowledged");
        assert_eq!(server.findings(), json!({}));
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_power_cut_that_also_loses_the_journal_loses_no_file() {
    let mut server = new_server(&[]);
    server.restart_with(NEVER_SETTLED);
    let api = server.admin();
    let ids = [api.upload(b"first"), api.upload(b"")];
    server.kill();
    fs::remove_dir_all(server.data.join("journal")).unwrap();
    fs::remove_dir_all(server.data.join("store/innovatorsolutions")).unwrap();
    // What is in the log is put back even if it takes no more.
    server.flags = vec!["--commit-log=false".into()];
    server.restart();
    api.reads(&ids[0], b"first");
    api.reads(&ids[1], b"");
    assert_eq!(server.findings(), json!({}));
}

#[test]
#[cfg(debug_assertions)]
fn a_kill_at_any_step_of_a_logged_commit_loses_nothing() {
    let before_forwarding = ["log.synced", "log.linked", "commit.intended"];
    let after_forwarding = ["commit.forwarded", "transaction.ended", "commit.recorded"];
    let mut server = new_server(&[]).started();
    for api in ROUTES.map(|route| server.admin().on(route)) {
        for point in before_forwarding.into_iter().chain(after_forwarding) {
            let ((transaction, first), second) = (api.stage(b"first"), new_id());
            api.send_file(&transaction, &second, b"second");
            server.restart_with(&format!("{point}=return(kill)"));
            let commit = api.commit(&transaction, &[&first, &second]);
            assert!(commit.try_send().is_err(), "{point}");
            server.restart();
            let status = if after_forwarding.contains(&point) { 200 } else { 404 };
            assert_eq!(api.download(&second).send().status(), status, "{point}");
            commit.send().succeeds();
            api.reads(&first, b"first");
            api.reads(&second, b"second");
            assert_eq!(server.findings(), json!({}), "{point}");
        }
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_torn_record_is_a_commit_that_never_began() {
    let mut server = new_server(&[]);
    server.restart_with("log.synced=return(kill)");
    let api = server.admin();
    let (transaction, id) = api.stage(b"never answered");
    assert!(api.commit(&transaction, &[&id]).try_send().is_err());
    server.await_death();
    for segment in segments(&server) {
        let bytes = fs::read(&segment).unwrap();
        fs::write(segment, &bytes[..bytes.len().min(200)]).unwrap();
    }
    server.restart();
    assert!(server.stored("", &id).is_empty());
    assert_eq!(api.progress(&transaction).json()["state"], "open");
    api.commit(&transaction, &[&id]).send().is(200);
}

#[test]
fn a_start_brings_back_no_file_that_was_refused_or_purged() {
    let mut server = new_server(&["--trash-ttl", "0"]).started();
    let api = server.admin();
    let part = api.create("Part", json!({}));
    let transaction = api.begin();
    api.send_file(&transaction, &part, b"its id is a Part's");
    assert!(!api.commit(&transaction, &[&part]).send().is_success());
    server.restart();
    assert!(server.stored("", &part).is_empty());
    assert_eq!(api.progress(&transaction).json()["state"], "open");

    let id = api.upload(b"deleted at once");
    api.delete_file(&id);
    eventually("it is purged", || server.stored("", &id).is_empty());
    server.restart();
    assert!(server.stored("", &id).is_empty());
    assert_eq!(server.findings(), json!({}));
}

#[test]
#[cfg(debug_assertions)]
fn a_commit_that_the_log_cannot_take_goes_the_usual_way() {
    for fault in ["eio", "enospc"] {
        let mut server = new_server(&[]);
        // The second failpoint shows which way the commit has gone.
        server.restart_with(&format!("sync.log=return({fault});log.synced=return(kill)"));
        let api = server.admin();
        let ids = [api.upload(b"first"), api.upload(b"second")];
        server.restart();
        api.reads(&ids[0], b"first");
        api.reads(&ids[1], b"second");
        assert_eq!((server.findings(), &server.status()["open_transactions"]), (json!({}), &json!(0)));
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_logged_commit_that_meets_a_full_disk_gives_507_and_can_be_repeated() {
    let mut server = new_server(&[]);
    server.restart_with("log.linked=return(enospc)");
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    api.commit(&transaction, &[&id]).send().fails(507, "disk_full");
    server.restart();
    assert!(server.stored("", &id).is_empty());
    api.commit(&transaction, &[&id]).send().is(200);
    assert_eq!(server.findings(), json!({}));
}

#[test]
#[cfg(debug_assertions)]
fn after_a_write_error_the_logged_files_are_read_back_and_the_log_is_off() {
    let mut server = new_server(&[]);
    server.restart_with("sync.file_system=1*return(eio)");
    let api = server.admin();
    let id = api.upload(b"its write has failed");
    fs::write(&server.stored("files", &id)[0], [0; 20]).unwrap();

    eventually("the log is empty", || logged_bytes(&server) == 0);
    api.reads(&id, b"its write has failed");
    api.upload(b"a later file");
    assert_eq!(logged_bytes(&server), 0);
}

#[test]
#[cfg(debug_assertions)]
fn large_commits_and_shared_stores_go_without_the_log() {
    let items = Server::items_only();
    let mut first = new_server_behind(&items);
    first.restart_with("sync.log=return(kill)");
    let api = items.admin().at(&first.url);
    api.upload(&content("large", MIB));

    let store = first.data.join("store");
    let second = Server::behind(&items.url, &["--store", store.to_str().unwrap()]).started();
    let id = api.upload(b"small");
    api.at(&second.url).reads(&id, b"small");
    assert_eq!(logged_bytes(&first), 0);
}

#[test]
#[cfg(debug_assertions)]
fn a_move_to_a_bucket_is_refused_while_the_log_holds_commits() {
    let s3 = S3::start();
    let mut server = new_server(&[]);
    server.restart_with(NEVER_SETTLED);
    server.admin().upload(b"perhaps only in the log");
    server.kill();
    let identity = "vault.meta/identity.json";
    let copy = s3.dir.path().join("bucket/vault").join(identity);
    fs::create_dir_all(copy.parent().unwrap()).unwrap();
    fs::copy(server.data.join("store").join(identity), copy).unwrap();
    server.on_s3(&s3.url).refuses_to_start("the folder that was its store");
}

/// Returns a vault on its own item server that is not started yet.
#[cfg(debug_assertions)]
fn new_server_behind(items: &Server) -> Server {
    let mut server = new_server(&[]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD);
    server.flags = Server::behind(&items.url, &[]).flags.clone();
    server
}

#[test]
#[cfg(debug_assertions)]
fn a_node_that_joins_after_a_crash_neither_costs_a_logged_file_nor_gets_a_deleted_one_back() {
    let items = Server::items_only();
    let mut crashed = new_server_behind(&items);
    crashed.restart_with(NEVER_SETTLED);
    let api = items.admin().at(&crashed.url);
    let (lost, deleted) = (api.upload(b"only in the log"), api.upload(b"deleted"));
    crashed.kill();
    crashed.stored("", &lost).iter().for_each(|path| fs::remove_file(path).unwrap());

    let mut joined = Server::behind(&items.url, &["--store", crashed.data.join("store").to_str().unwrap()]).started();
    let other = api.at(&joined.url);
    other.delete_file(&deleted);
    crashed.await_trashed(&deleted);
    // It holds the id when the first node comes back, and is then refused.
    let transaction = other.begin();
    other.send_file(&transaction, &lost, b"other bytes");
    joined.restart_with("commit.claimed=return(kill)");
    assert!(other.commit(&transaction, &[&lost]).try_send().is_err());
    crashed.restart();
    joined.restart();

    assert!(crashed.stored("manifests", &deleted).is_empty());
    api.reads(&lost, b"only in the log");
}

#[test]
#[cfg(debug_assertions)]
fn a_log_is_kept_wherever_it_is_damaged() {
    const BYTES: &[u8] = b"behind the damage";
    let in_a_length = |_: &[u8]| 2;
    let in_a_hash = |_: &[u8]| 6;
    let in_the_first_record = |_: &[u8]| 100;
    let in_the_last_record = |log: &[u8]| log.iter().rposition(|byte| *byte != 0).unwrap() - BYTES.len();
    let places: [fn(&[u8]) -> usize; 4] = [in_a_length, in_a_hash, in_the_first_record, in_the_last_record];

    for place in places {
        let mut server = new_server(&[]);
        server.restart_with(NEVER_SETTLED);
        let api = server.admin();
        (0..4).for_each(|_| drop(api.upload(BYTES)));
        server.kill();
        let segment = segments(&server).into_iter().max_by_key(|path| path.metadata().unwrap().len()).unwrap();
        let mut damaged = fs::read(&segment).unwrap();
        let offset = place(&damaged);
        damaged[offset] ^= 0x10;
        fs::write(&segment, &damaged).unwrap();

        server.restart();
        assert!(server.log().contains("part of the commit log is unreadable"), "{offset}");
        assert!(fs::read(segment.with_extension("damaged.1")).unwrap() == damaged, "{offset}");

        // The segment that has taken its place is in use.
        eventually("a commit is seen in it", || {
            api.upload(b"later");
            segment.metadata().unwrap().len() > 0
        });
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_log_is_not_put_back_into_another_store() {
    let mut crashed = new_server(&[]);
    crashed.restart_with(NEVER_SETTLED);
    let id = crashed.admin().upload(b"perhaps only in the log");
    crashed.kill();

    let mut other = new_server(&[]);
    copy_tree(&crashed.data.join("commit-log"), &other.data.join("commit-log"));
    other.refuses_to_start("holds the last commits of another store");
    assert!(other.stored("", &id).is_empty());
    assert_eq!(logged_bytes(&other), logged_bytes(&crashed));

    // An empty log belongs to nobody.
    crashed.restart();
    crashed.stop();
    fs::remove_dir_all(other.data.join("commit-log")).unwrap();
    copy_tree(&crashed.data.join("commit-log"), &other.data.join("commit-log"));
    other.restart_with(NEVER_SETTLED);
    let id = other.admin().upload(b"its own");
    other.restart();
    other.admin().reads(&id, b"its own");
}

#[test]
fn an_offline_command_creates_no_log() {
    let mut server = new_server(&[]).started();
    server.stop();
    fs::remove_dir_all(server.data.join("commit-log")).unwrap();
    server.run(&["check", "--data", "vault-data"]).ok();
    assert!(!server.data.join("commit-log").exists());
}

#[test]
#[cfg(debug_assertions)]
fn a_vault_that_could_not_settle_its_doubts_goes_without_the_log() {
    let items = Server::items_only();
    let mut server = new_server(&["--item-server", &format!("{}/Server", items.url)]);
    server.skips_final_check = true;
    server.restart_with("sync.log=return(kill)");
    let api = items.admin().at(&server.url);
    let (transaction, id) = api.stage(b"small");
    // The item server takes no File from such a vault, but only says so after the file was published.
    api.commit(&transaction, &[&id]).send().says("only a vault creates a File");
}
