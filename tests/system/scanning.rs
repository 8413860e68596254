//! Virus scanning, against a real clamd and against stand-ins that misbehave.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use crate::harness::*;

/// What the one signature of the tests' clamd matches, anywhere in a file.
pub const VIRUS: &[u8] = b"a harmless stand-in for a virus";

pub struct Clamd {
    pub socket: String,
    pub tcp: String,
    child: Child,
    _dir: tempfile::TempDir,
}

impl Clamd {
    pub fn start(more_settings: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let folder = dir.path().to_str().unwrap();
        let hex: String = VIRUS.iter().map(|byte| format!("{byte:02x}")).collect();
        std::fs::write(dir.path().join("test.ndb"), format!("Test.StandIn:0:*:{hex}\n")).unwrap();

        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let socket = format!("{folder}/socket");
        let settings = format!(
            "Foreground yes\nDatabaseDirectory {folder}\nTemporaryDirectory {folder}\nLocalSocket {socket}\n\
             TCPAddr 127.0.0.1\nTCPSocket {port}\n{more_settings}\n"
        );
        let config = dir.path().join("clamd.conf");
        std::fs::write(&config, settings).unwrap();
        let child = Command::new("/usr/sbin/clamd").arg("-c").arg(config).stdout(Stdio::null()).spawn().unwrap();
        let clamd = Self { socket, tcp: format!("127.0.0.1:{port}"), child, _dir: dir };
        eventually("clamd listens", || UnixStream::connect(&clamd.socket).is_ok());
        clamd
    }
}

impl Drop for Clamd {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

pub fn infected(size: usize) -> Vec<u8> {
    [&content("carrier", size - VIRUS.len()), VIRUS].concat()
}

#[test]
#[ignore = "needs clamd"]
fn an_infected_file_is_refused_by_name_and_audited_on_every_route() {
    let clamd = Clamd::start("");
    for (address, route) in [(&clamd.socket, Route::OData), (&format!("tcp://{}", clamd.tcp), Route::Soap)] {
        let server = Server::start(&["--clamd", address]);
        let (api, clean) = (server.admin().on(route), content("clean", 5 * MIB));
        let ((transaction, bad), good) = (api.stage(&infected(5 * MIB)), new_id());
        api.send_file(&transaction, &good, &clean);
        let refusal = api.commit(&transaction, &[&good, &bad]).send().fails(422, "file_infected");
        assert!(!refusal.says("part.stp").says(&bad).says("Test.StandIn").text().contains(&good));
        assert!(!api.has_file(&good) && server.stored("", &bad).is_empty());

        let aml = envelope(&file_aml(&bad, "one-step.stp", ""));
        let one_step = api.on(Route::Soap).call("ApplyItem", "").form(&[("XMLData", aml.as_bytes()), (&bad, VIRUS)]);
        one_step.send().fails(422, "file_infected").says("one-step.stp");
        server.write("setup.exe", VIRUS);
        server.run(&["upload", "setup.exe"]).fails(1, "is infected with Test.StandIn");

        server.write("clean.stp", "solid");
        server.line("upload setup.exe clean.stp --to /p").fails(1, "not committed: setup.exe was refused");
        assert_eq!(api.tree(), ["/p", "/p/clean.stp"]);
        assert!(server.line("doctor --listen 127.0.0.1:0").ok().contains("clamd scans"));

        api.commit(&transaction, &[&good]).send().succeeds();
        api.reads(&good, &clean);
        api.upload(b"");
        let log = server.log();
        let line = log.lines().find(|line| line.contains("scan_infected")).unwrap();
        assert!([&bad, "part.stp", "Test.StandIn", "admin"].iter().all(|part| line.contains(part)), "{line}");
        api.request("GET", "/metrics").send().says("chunkvault_scans_total{outcome=\"infected\"} 4\n");
    }
}

#[test]
#[ignore = "needs clamd"]
fn a_file_beyond_clamds_own_limits_is_refused_or_audited() {
    for limits in ["StreamMaxLength 1M", "MaxFileSize 1M\nAlertExceedsMax yes"] {
        let clamd = Clamd::start(limits);
        for address in [&clamd.socket, &clamd.tcp] {
            let server = Server::start(&["--clamd", address]);
            let (transaction, id) = server.admin().stage(&infected(20 * MIB));
            server.admin().commit(&transaction, &[&id]).send().fails(413, "too_large_to_scan").says("part.stp");
        }

        let server = Server::start(&["--clamd", &clamd.tcp, "--clamd-too-large", "accept"]);
        let id = server.admin().upload(&infected(2 * MIB));
        assert!(server.log().lines().any(|line| line.contains("scan_unscanned") && line.contains(&id)));
    }
}

#[test]
#[ignore = "needs clamd"]
fn with_the_manuals_settings_no_size_of_a_packed_file_hides_a_virus() {
    let manual = include_str!("../../docs/virus-scanning.md");
    let settings = manual.split("```text\n").nth(1).unwrap().split("```").next().unwrap();
    // At a hundredth of their sizes.
    let clamd = Clamd::start(&settings.replace("00M", "M"));
    let server = Server::start(&["--clamd", &clamd.socket]);
    for (mebibytes, status, words) in [(2, 422, "Test.StandIn"), (5, 413, "limit Max")] {
        server.write("member", [&vec![0; mebibytes * MIB], VIRUS].concat());
        let mut pack = Command::new("python3");
        Output::of(pack.args(["-m", "zipfile", "-c", "packed.zip", "member"]).current_dir(server.dir.path())).ok();
        let (transaction, id) = server.admin().stage(&std::fs::read(server.dir.path().join("packed.zip")).unwrap());
        server.admin().commit(&transaction, &[&id]).send().is(status).says(words);
    }
}

#[test]
fn a_file_beyond_the_vaults_limit_is_refused_at_its_first_chunk_or_audited() {
    let flags = ["--clamd", "127.0.0.1:1", "--clamd-max-size", "10"];
    let server = Server::start(&flags);
    for api in ROUTES.map(|route| server.admin().on(route)) {
        api.chunk(&api.begin(), &new_id(), 0, b"x", 11).send().fails(413, "too_large_to_scan").says("10 bytes");
    }
    server.write("large", [0; 11]);
    server.run(&["upload", "large"]).fails(1, "--clamd-max-size");

    let server = Server::start(&[&flags[..], &["--clamd-too-large", "accept"]].concat());
    let id = server.admin().upload(&[0; 11]);
    assert!(server.log().lines().any(|line| line.contains("scan_unscanned") && line.contains(&id)));
    server.admin().request("GET", "/metrics").send().says("chunkvault_scans_total{outcome=\"unscanned\"} 1\n");
}

#[test]
fn a_scanner_that_gives_no_verdict_is_no_yes() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let server = Server::start(&["--clamd", &listener.local_addr().unwrap().to_string(), "--clamd-timeout", "1s"]);
    let api = server.admin();
    let (transaction, id) = api.stage(b"solid");
    let commit_while_it_says = |reply: &str, hangs_up: bool| {
        std::thread::scope(|scope| {
            let commit = scope.spawn(|| api.commit(&transaction, &[&id]).send());
            let (mut stream, _) = listener.accept().unwrap();
            let mut sent = [0; 23];
            stream.read_exact(&mut sent).unwrap();
            assert_eq!(&sent, b"zINSTREAM\0\0\0\0\x05solid\0\0\0\0");
            stream.write_all(reply.as_bytes()).unwrap();
            let _open = (!hangs_up).then_some(stream);
            commit.join().unwrap()
        })
    };
    for (reply, hangs_up) in [("", true), ("", false), ("stream: Can't allocate memory ERROR\0", true), ("OK\0", false)]
    {
        commit_while_it_says(reply, hangs_up).fails(503, "scanner_unavailable");
        assert!(!api.has_file(&id));
    }
    commit_while_it_says("stream: OK\0", false).succeeds();

    drop(listener);
    let (transaction, id) = api.stage(b"solid");
    api.commit(&transaction, &[&id]).send().fails(503, "scanner_unavailable");
}
