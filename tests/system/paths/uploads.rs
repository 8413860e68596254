//! Uploads that meet awkward files, interruptions and proxies, both loose and into a folder.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};

use rustix::fs::{CWD, FileType, Mode};

use crate::harness::*;

const BOTH_WAYS: [&str; 2] = ["", " --to /p"];

fn is_chunk(request: &Message) -> bool {
    request.first_line.contains("UploadFile")
}

fn open_transactions(server: &Server) -> usize {
    server.status()["transactions"].as_array().map_or_else(|| panic!("{}", server.status()), Vec::len)
}

#[test]
fn what_cannot_be_uploaded_is_named_before_anything_is_sent_and_can_be_left_out() {
    let server = Server::start(&["--max-file-size", "10", "--max-files", "2"]);
    let (tree, proxy) = (server.dir.path().join("tree"), Proxy::to(&server.url));
    server.write("tree/a", "a");
    server.write("tree/target/z", "more than ten bytes");
    fs::write(tree.join(OsStr::from_bytes(b"latin\xE9")), "x").unwrap();
    symlink("nowhere", tree.join("dangling")).unwrap();
    symlink(".", tree.join("loop")).unwrap();
    rustix::fs::mknodat(CWD, tree.join("pipe"), FileType::Fifo, Mode::RWXU, 0).unwrap();

    for to in BOTH_WAYS {
        let upload = |flags: &str| server.line(&format!("upload tree{to} --url {}{flags}", proxy.url));
        for why in ["dangling is a link to nothing", "not UTF-8", "loop is a link to a folder above", "pipe is neither"]
        {
            upload("").fails(1, why);
        }
        let excluded = " --exclude l* --exclude dangling --exclude tree/pipe";
        upload(excluded).fails(1, "--max-file-size");
        assert_eq!(upload(&format!("{excluded} --exclude target/ --dry-run")).ok().matches("tree/a").count(), 1);
        assert_eq!(proxy.count("Begin"), 0);
    }
    for to in BOTH_WAYS {
        assert!(server.line(&format!("upload tree{to} --skip-unusable")).ok().ends_with("tree/a\n"));
    }
    for name in ["b", "c", "d"] {
        server.write(&format!("three/{name}"), name);
    }
    server.line(&format!("upload three --url {}", proxy.url)).fails(1, "--max-files");
    assert_eq!(proxy.count("Begin"), 0);
}

#[test]
fn a_file_that_changes_under_its_upload_is_never_committed() {
    let changes: [fn(&fs::File); 3] = [
        |file| file.write_all_at(b"new", 0).unwrap(),
        |file| file.set_len(10).unwrap(),
        |file| file.write_all_at(b"more", 3000).unwrap(),
    ];
    for (change, to) in changes.into_iter().flat_map(|change| BOTH_WAYS.map(|to| (change, to))) {
        let server = Server::start(&[]);
        let (path, proxy) = (server.write("tree/large", content("old", 3000)), Proxy::to(&server.url));
        server.write("tree/small", "stays");
        let mut chunks = 0;
        proxy.script(move |request| {
            chunks += u32::from(is_chunk(request));
            if chunks == 2 && is_chunk(request) {
                let file = fs::File::options().write(true).open(&path).unwrap();
                let modified = file.metadata().unwrap().modified().unwrap();
                change(&file);
                file.set_modified(modified).unwrap();
            }
            None
        });
        let line = format!("upload tree{to} --chunk-size 1000 --parallel 1 --url {}", proxy.url);
        server.line(&line).fails(1, "large changed during the upload");
        let committed = server.line("ls").ok();
        assert!(!committed.contains("large") && committed.contains("small") != to.is_empty(), "{committed}");
        assert_eq!(open_transactions(&server), 0);
        server.line(&line).ok();
    }
}

#[test]
fn after_an_interruption_only_what_has_changed_is_sent_again() {
    for to in BOTH_WAYS {
        let server = Server::start(&[]);
        let (proxy, large) = (Proxy::to(&server.url), content("large", 10_000));
        server.write("tree/a", "old");
        server.write("tree/large", &large);
        let line = format!("upload tree{to} --chunk-size 1000 --parallel 1 --retry-for 0 --url {}", proxy.url);
        let mut chunks = 0;
        proxy.script(move |request| {
            chunks += u32::from(is_chunk(request));
            (chunks == 9).then_some(Fault::LoseRequest)
        });
        server.line(&line).fails(1, "Run the same command again");

        server.write("tree/a", "new");
        server.write("tree/added", "added");
        proxy.script(|request| request.first_line.contains("Commit").then_some(Fault::LoseReply));
        server.line(&line).fails(1, "Run the same command again");
        // Into a folder, the added file waits for the next transaction.
        let small_files = if to.is_empty() { 2 } else { 1 };
        assert_eq!((proxy.count("UploadFile"), proxy.count("Begin")), (9 + 3 + small_files, 1));

        // That commit has landed.
        server.write("tree/a", "newer");
        proxy.behave();
        let printed = server.line(&line).ok();
        assert_eq!((proxy.count("UploadFile"), open_transactions(&server)), (15, 0));
        server.admin().reads(&printed[..32], b"newer");
        server.admin().reads(&server.line("ls large").ok()[..32], &large);
        assert_eq!(server.line("ls large").ok().lines().count(), 1);
    }
}

#[test]
fn a_transaction_that_is_no_longer_needed_is_ended() {
    let server = Server::start(&[]);
    let proxy = Proxy::to(&server.url);
    let only = server.write("tree/a", "a");
    let line = format!("upload tree --to /p --retry-for 0 --url {}", proxy.url);
    proxy.script(|request| request.first_line.contains("Commit").then_some(Fault::LoseRequest));
    server.line(&line).fails(1, "again");
    assert_eq!(open_transactions(&server), 1);
    fs::remove_file(only).unwrap();
    server.line(&line).ok();
    assert_eq!(open_transactions(&server), 0);
}

#[test]
fn a_proxy_that_limits_the_rate_and_the_size_of_requests_only_slows_an_upload() {
    for (to, files) in [("", 3), (" --to /p", 60)] {
        let server = Server::start(&[]);
        let (proxy, large) = (Proxy::to(&server.url), content("large", 40_000));
        for number in 0..files {
            server.write(&format!("tree/{number}"), "x");
        }
        server.write("tree/large", &large);
        let mut limited = std::collections::HashSet::new();
        proxy.script(move |request| {
            let route = request.first_line.split('?').next().unwrap().to_string();
            if limited.insert(route) {
                return Some(Fault::Refuse(429));
            }
            (request.body.len() > 6000).then_some(Fault::Refuse(413))
        });
        let printed = server.line(&format!("upload tree{to} --url {}", proxy.url)).ok();
        assert_eq!((printed.lines().count(), server.line("ls").ok().lines().count()), (files + 1, files + 1));
        server.admin().reads(&printed.lines().last().unwrap()[..32], &large);
    }
}

#[test]
fn standard_input_is_uploaded_under_its_name() {
    let server = Server::start(&[]);
    server.piped("upload -", "x").fails(1, "--name");
    server.piped("upload - --name a/b", "x").fails(1, "slash");
    server.line("upload input --name a").fails(1, "standard input");
    server.admin().reads(&server.piped("upload - --name log", "loose").ok()[..32], b"loose");
    for text in ["one", "one", "two", ""] {
        server.piped("upload - --name log --to /p", text).ok();
        assert_eq!(server.line("download /p/log -o -").ok(), text);
    }
    assert_eq!(server.line("history /p/log").ok().lines().count(), 3);
}

#[test]
fn the_usual_proxy_variables_are_honoured_but_never_for_this_machine() {
    let server = Server::start(&[]).with("CHUNKVAULT_PASSWORD", ADMIN_PASSWORD);
    let proxy = Proxy::to(&server.url);
    let ls = |url: &str, variable: &str| Output::of(server.command(&["ls", "--url", url]).env(variable, &proxy.url));
    for variable in ["HTTP_PROXY", "http_proxy", "ALL_PROXY"] {
        proxy.seen.lock().clear();
        ls(&server.url, variable).ok();
        assert_eq!(proxy.count(""), 0);
        // The name is never looked up, since the proxy gets it.
        ls("http://vault.invalid", variable).ok();
        assert!(proxy.count("http://vault.invalid/Server/odata/File") > 0);
    }
    proxy.script(|_| Some(Fault::Refuse(403)));
    ls("https://vault.invalid", "HTTPS_PROXY").fails(1, "through the proxy");
    assert_eq!(proxy.count("CONNECT vault.invalid:443"), 1);
}

#[test]
fn a_certificate_that_is_not_trusted_is_explained() {
    let mut server = Server::new(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
    server.skips_final_check = true;
    let key = rcgen::KeyPair::generate().unwrap();
    let mut authority = rcgen::CertificateParams::new(["127.0.0.1".to_string()]).unwrap();
    authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    server.write("key.pem", key.serialize_pem());
    server.write("cert.pem", authority.self_signed(&key).unwrap().pem());
    let explains = |server: &mut Server, is_named: bool, words: &str| {
        server.restart();
        let roots = if is_named { "cert.pem" } else { "/dev/null" };
        let said = Output::of(server.command(&["ls"]).env("SSL_CERT_FILE", roots)).stderr;
        assert!(said.contains(words) && !said.contains("CaUsedAs") && !said.contains("running"), "{said}");
    };
    explains(&mut server, true, "CA:FALSE");
    issue_certificate(server.dir.path(), "other.example");
    explains(&mut server, false, "SSL_CERT_FILE");
    explains(&mut server, true, "another name");
}

#[test]
fn what_was_meant_for_a_private_folder_never_lands_in_an_open_one_of_its_name() {
    for (target, flags) in [("/secret", ""), ("/secret/tree", " --private")] {
        let server = Server::start(&[]);
        let (api, proxy) = (server.admin(), Proxy::to(&server.url));
        let eve = api.add_user("eve").0;
        api.put("/secret/old", b"old");
        if flags.is_empty() {
            api.grant("/secret", &[]);
        }
        server.write("tree/sub/a", "a");
        proxy.script(move |request| {
            if is_chunk(request) {
                api.move_path(target, "/moved").is(200);
            }
            None
        });
        server.line(&format!("upload tree --to /secret --url {}{flags}", proxy.url)).fails(1, "moved or deleted");
        assert!(eve.tree().iter().all(|path| !path.contains("tree")), "{:?}", eve.tree());
    }
}

#[test]
fn a_blank_name_or_a_hidden_namesake_stops_no_other_file() {
    let server = Server::start(&[]);
    let admin = server.admin();
    let bob = admin.add_user("bob").0;
    admin.put("/p/tree/m", b"hidden");
    admin.grant("/p/tree/m", &[]);
    for name in [" ", "m", "z", "tree/inner"] {
        server.write(&format!("tree/{name}"), "bob's");
    }
    server.line("upload tree").fails(1, "nothing but spaces");
    server.run_as("bob", &["upload", "tree", "--to", "/p", "--exclude", "/tree/"]).fails(1, "not committed: tree/m");
    assert_eq!(bob.tree(), ["/p", "/p/tree", "/p/tree/ ", "/p/tree/z"]);
}

#[test]
fn an_upload_goes_on_although_a_pattern_names_one_more_file() {
    for to in BOTH_WAYS {
        let server = Server::start(&[]);
        let proxy = Proxy::to(&server.url);
        server.write("large", content("large", 5000));
        server.write("added", "added");
        let flags = format!("{to} --chunk-size 1000 --retry-for 0 --url {}", proxy.url);
        proxy.script(|request| request.first_line.contains("Commit").then_some(Fault::LoseRequest));
        server.line(&format!("upload large{flags}")).fails(1, "again");
        proxy.behave();
        server.line(&format!("upload added large{flags}")).ok();
        assert_eq!((proxy.count("UploadFile"), open_transactions(&server)), (6, 0));
    }
}
