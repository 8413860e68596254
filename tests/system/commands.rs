//! The client commands.

use std::fs;
use std::process::Stdio;

use crate::harness::*;

#[test]
fn a_folder_goes_up_and_comes_back_identical_across_a_restart() {
    let mut server = Server::start(&[]);
    let root = server.dir.path().to_owned();
    copy_tree(&std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("storage"), &root.join("tree"));
    for (name, size) in [("empty", 0), ("図面 ü \"1\";.stp", 3 * MIB)] {
        fs::write(root.join("tree/src").join(name), content(name, size)).unwrap();
    }
    let listing = server.run(&["upload", "tree/", "--chunk-size", "1 MB"]).ok();
    assert_eq!(listing.lines().count(), files_under(root.join("tree")).len());
    server.stop();
    server.restart();
    // As PowerShell would have saved it.
    let saved: Vec<_> =
        format!("\u{feff}{}", listing.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    fs::write(root.join("ids"), saved).unwrap();
    server.run(&["download", "--list", "ids", "-o", "back"]).ok();
    for original in files_under(root.join("tree")) {
        assert!(
            fs::read(root.join("back").join(original.strip_prefix(&root).unwrap())).unwrap()
                == fs::read(original).unwrap()
        );
    }
    assert!(server.run(&["ls", "図面"]).ok().ends_with("\t図面 ü \"1\";.stp\n"));
    server.run(&["upload", "absent"]).fails(1, "cannot read absent");
}

#[test]
fn an_upload_retries_and_a_second_run_goes_on_where_the_first_stopped() {
    let server = Server::start(&[]);
    let (proxy, bytes) = (Proxy::to(&server.url), content("resume", 10_000));
    fs::write(server.dir.path().join("large"), &bytes).unwrap();
    let upload = |patience| {
        server.run(&[
            "upload",
            "large",
            "--url",
            &format!("{}/", proxy.url),
            "--chunk-size",
            "1000",
            "--parallel",
            "1",
            "--retry-for",
            patience,
        ])
    };
    let mut chunks = 0;
    proxy.script(move |request| {
        chunks += u32::from(request.first_line.contains("UploadFile"));
        (chunks > 6).then_some(Fault::LoseRequest)
    });
    upload("0").fails(1, "Run the same command again");
    let mut faults = vec![Fault::LoseReply];
    proxy.script(move |request| faults.pop_if(|_| request.first_line.contains("Commit")));
    let id = upload("1min").ok()[..32].to_string();
    assert_eq!((proxy.count("UploadFile"), proxy.count("Begin"), proxy.count("Commit")), (11, 1, 2));
    server.admin().reads(&id, &bytes);
    assert_ne!(upload("0").ok()[..32], id);
}

#[test]
fn a_download_resumes_verifies_and_stays_in_its_folder() {
    let server = Server::start(&[]);
    let (api, bytes, proxy, root) =
        (server.admin(), content("download", 10_000), Proxy::to(&server.url), server.dir.path());
    let (transaction, id) = api.stage(&bytes);
    api.commit_json(&transaction, "File", &file_json(&id, "../../escape.stp", bytes.len())).send().is(200);
    fs::write(root.join(format!("{id}.part")), &bytes[..4000]).unwrap();
    server.run(&["download", &id, "--url", &proxy.url]).ok();
    assert!(fs::read(root.join("escape.stp")).unwrap() == bytes && proxy.count("bytes=4000-") == 1);
    server.run(&["download", &id]).fails(1, "exists");
    fs::write(root.join(format!("{id}.part")), "not this file's bytes").unwrap();
    server.run(&["download", &id, "-o", "again"]).ok();
    assert!(fs::read(root.join("again")).unwrap() == bytes);
    server.run(&["download", &new_id()]).fails(1, "file_not_found");
}

#[test]
fn an_upload_works_through_a_vault_whose_item_server_is_another_process() {
    let other = Server::new(&[]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
    let vault = Server::behind(&other.url, &[]).started();
    fs::write(vault.dir.path().join("a.stp"), "solid").unwrap();
    let id = vault.run(&["upload", "a.stp"]).ok()[..32].to_string();
    assert_eq!((vault.run(&["download", &id, "-o", "-"]).ok(), vault.stored("files", &id).len()), ("solid".into(), 1));
    // The two share the stock vault id, so the other one would call this File lost.
    other.admin().delete_file(&id);
    let mut unvouched = Server::new(&["--item-server", &format!("{}/Server", other.url)]).started();
    unvouched.run(&["upload", vault.dir.path().join("a.stp").to_str().unwrap()]).fails(1, "--service-user");
    unvouched.stop();
}

#[test]
fn users_and_keys_are_managed_without_json() {
    let server = Server::start(&[]);
    let added = server.run(&["user", "add", "O'Neil"]).ok();
    let as_user = |password: &str, arguments: &[&str]| {
        Output::of(server.command(arguments).env("CHUNKVAULT_USER", "o'neil").env("CHUNKVAULT_PASSWORD", password))
    };
    let first = added.trim().rsplit('\t').next().unwrap();
    let changed = as_user(first, &["user", "password"]).ok();
    let second = changed.trim().rsplit('\t').next().unwrap();
    as_user(first, &["ls"]).fails(1, "password is wrong");
    as_user(second, &["user", "add", "mole", "--admin"]).fails(1, "only admins");
    let key = as_user(second, &["key", "create", "nightly", "--expires", "90d"]).ok();
    let with_key = || Output::of(server.command(&["user", "list"]).env("CHUNKVAULT_TOKEN", &key));
    assert!(with_key().ok().contains("\tO'Neil\tuser\tDefault\n"));
    as_user(second, &["key", "revoke", as_user(second, &["key", "list"]).ok().split('\t').next().unwrap()]).ok();
    with_key().fails(1, "revoked");
    server.run(&["user", "delete", "O'Neil"]).ok();
    server.run(&["user", "delete", "O'Neil"]).fails(1, "there is no user");
}

#[test]
fn bench_counts_verifies_and_cleans_up() {
    let server = Server::start(&["--trash-ttl", "0"]);
    let arguments = "bench --size 0,1kB:3,70KiB --chunk-size 16KiB --files 2 --transactions 20 --reverse --verify-every 2 --cleanup --json";
    let summary: Value = serde_json::from_str(&server.run(&arguments.split(' ').collect::<Vec<_>>()).ok()).unwrap();
    assert_eq!(
        [
            &summary["transactions"],
            &summary["verified_files"],
            &summary["errors"],
            &summary["latency"]["commit"]["count"]
        ],
        [20, 20, 0, 20]
    );
    eventually("the space is free again", || server.stored("", "").is_empty());
}

#[test]
fn bench_at_a_fixed_rate_counts_what_a_stall_has_delayed_and_notices_wrong_bytes() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(&server.url);
    proxy.script(|request| request.first_line.contains("Commit").then_some(Fault::Stall(1200)));
    let printed = server
        .run(&[
            "bench",
            "--url",
            &proxy.url,
            "--size",
            "1",
            "--rate",
            "50",
            "--duration",
            "1s",
            "--connections",
            "1",
            "--json",
        ])
        .ok();
    let summary: Value = serde_json::from_str(&printed).unwrap();
    assert_eq!([&summary["not_started"], &summary["latency"]["transaction"]["count"]], [49, 50]);
    let authority = server.url.trim_start_matches("http://").to_string();
    let liar = Mock::start(move |request| {
        let reply = Message { authority: authority.clone(), ..request }.try_send().ok()?;
        Some(if reply.get("ETag").is_some() { reply.body([0; 100]) } else { reply })
    });
    server.run(&["bench", "--url", &liar.url, "--size", "100", "--transactions", "1"]).fails(1, "other bytes");
}

#[test]
fn status_watch_follows_the_live_feed() {
    use std::io::BufRead;
    let server = Server::start(&[]);
    let mut watch = server.command(&["status", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = std::io::BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap).take(500);
    assert!(lines.any(|line| line.contains("0 open")));
    let transaction = server.admin().begin();
    assert!(lines.any(|line| line.contains(&transaction)) && lines.any(|line| line.starts_with("Throughput")));
    watch.kill().unwrap();
    watch.wait().unwrap();
}

#[test]
fn help_has_examples_and_shells_have_completions() {
    let idle = Server::new(&[]);
    for command in ["help", "serve", "upload", "download", "check", "bench", "import", "region"] {
        assert!(
            idle.run(&if command == "help" { vec!["--help"] } else { vec![command, "--help"] })
                .ok()
                .contains("Example"),
            "{command}"
        );
    }
    for shell in ["bash", "zsh", "fish", "powershell"] {
        assert!(idle.run(&["completions", shell]).ok().contains("transaction-ttl"));
    }
}
