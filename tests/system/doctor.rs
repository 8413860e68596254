//! `chunkvault doctor` finds what is wrong, and changes nothing.

use crate::harness::*;

fn everything_under(folder: &std::path::Path) -> Vec<std::path::PathBuf> {
    walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().map(|entry| entry.unwrap().into_path()).collect()
}

#[test]
fn before_the_first_start_it_leaves_nothing_behind() {
    let server = Server::new(&[]);
    for flags in [&["--commit"][..], &["--commit", "--store", "not/there/yet"], &["--items-only"]] {
        let report = server.run(&[&["doctor", "--json", "--listen", "127.0.0.1:0"], flags].concat()).ok();
        assert!(report.lines().all(|line| serde_json::from_str::<Value>(line).unwrap()["verdict"] == "ok"), "{report}");
        assert_eq!(report.contains("reads back through the vault"), flags.contains(&"--commit"));
        assert_eq!(everything_under(server.dir.path()).len(), 1);
    }
}

#[test]
fn beside_a_running_node_it_commits_and_disturbs_nothing() {
    let (items, s3) = (Server::items_only(), S3::start());
    let node = Server::behind(&items.url, &[]).on_s3(&s3.url).started();
    let api = items.admin().at(&node.url);
    let (stored, (transaction, waiting)) = (api.upload(b"stored"), api.stage(b"waiting"));
    let before = files_under(s3.dir.path().join("bucket"));
    let report = node.run(&["doctor", "--commit"]).ok();
    for line in
        ["it belongs to this vault", "a file of 9.00 MiB", "knows the service user as a vault's", "deleted again"]
    {
        assert!(report.contains(line), "{report}");
    }
    assert_eq!(files_under(s3.dir.path().join("bucket")), before);
    assert_eq!(api.get("File/$count"), 1);
    api.reads(&stored, b"stored");
    api.commit(&transaction, &[&waiting]).send().is(200);
    assert_eq!(node.findings(), json!({}));
}

#[test]
fn it_names_what_to_change() {
    let (items, s3) = (Server::items_only(), S3::start());
    let node = Server::behind(&items.url, &["--store-retry-time", "0"]).on_s3(&s3.url).started();
    let doctor = |flags: &[&str]| node.run(&[&["doctor", "--store-retry-time", "0"], flags].concat());
    doctor(&["--vault-id", &new_id()]).fails(1, "check --vault-id and --store");
    doctor(&["--store", "empty"]).fails(1, "Is a mount missing?");
    doctor(&["--min-free-disk", "100PB"]).fails(1, "uploads get 507");
    doctor(&["--tls-cert", "missing.pem", "--tls-key", "missing.pem"]).fails(1, "missing.pem");
    doctor(&["--item-server", &items.url]).fails(1, "the address that ends in /Server");
    doctor(&["--service-user", "nobody"]).fails(1, "cannot sign in");
    doctor(&["--public-url", &Server::start(&["--vault-id", &new_id()]).url]).fails(1, "leads to vault");

    let refusing = Mock::start(|_| Some(response(403)));
    doctor(&["--item-server", &refusing.url]).fails(1, "a proxy or firewall may be refusing");
    std::fs::create_dir(node.dir.path().join("unmounted")).unwrap();
    doctor(&["--existing-vault", "unmounted"]).fails(1, "holds no files");
    doctor(&["--data", "second", "--node-url", "http://second", "--item-server", &refusing.url, "--store", S3_STORE])
        .fails(1, "need the same --item-server");

    // A store that fails does not keep the item server from being tried.
    let proxy = Proxy::to(&s3.url);
    proxy.script(|request| request.first_line.contains("?uploads").then_some(Fault::Refuse(403)));
    let report = Output::of(node.command(&["doctor"]).env("AWS_ENDPOINT", &proxy.url));
    assert!(report.stdout.contains("the service user signs in"), "{}", report.stdout);
    report.fails(1, "must allow multipart uploads");
}

#[test]
fn it_fails_where_a_start_would_and_remembers_the_last_ones_settings() {
    let mut server = Server::new(&["--public-url", "http://127.0.0.1:1"]).on_sqlite().started();
    server.admin().upload(b"solid");
    assert!(server.run(&["doctor"]).ok().contains("no vault answers at http://127.0.0.1:1"));
    server.stop();
    server.run(&["doctor", "--database", "Other"]).fails(1, "check --database");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    server.run(&["doctor", "--listen", &taken.local_addr().unwrap().to_string()]).fails(1, "cannot listen");
    let commit_log = server.data.join("commit-log");
    _ = std::fs::remove_dir_all(&commit_log);
    std::fs::write(&commit_log, "").unwrap();
    server.run(&["doctor"]).fails(1, "commit-log is a file");
    std::fs::remove_file(&commit_log).unwrap();
    std::fs::remove_dir_all(server.data.join("items")).unwrap();
    server.run(&["doctor"]).fails(1, "the item database in ./vault-data is missing");
}
