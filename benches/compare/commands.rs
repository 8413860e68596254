//! The sections whose clients are programs that people use: `chunkvault upload`, curl and h2load.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::client::write_pattern;
use crate::comparison::compare;
use crate::contenders::{Peer, Vault, new_server};
use crate::harness::{ADMIN_PASSWORD, Api, Message, Output, Server, Value, issue_certificate, new_id, token_request};
use crate::measure::{GIB, Sample, megabytes, sample};

/// A file of 1 GiB, which is in the page cache because it has just been written.
struct LocalFile {
    path: PathBuf,
    _folder: TempDir,
}

impl LocalFile {
    fn write() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("bench.bin");
        write_pattern(&path, GIB);
        Self { path, _folder: folder }
    }
}

/// Makes a curl command that fails if it is refused, and takes nothing from the user's settings.
fn curl() -> Command {
    let mut command = Command::new("curl");
    command.args(["--disable", "--silent", "--show-error", "--fail", "--noproxy", "*"]);
    command
}

/// Sets `chunkvault upload`, with its defaults, beside `curl -T` to nginx.
pub fn upload() {
    let file = LocalFile::write();
    let to_vault = |vault: &Vault| {
        let mut command = vault.server.command(&["upload", file.path.to_str().unwrap()]);
        command.env("CHUNKVAULT_TOKEN", &vault.api.token);
        Output::of(&mut command).ok();
        megabytes(GIB)
    };
    let to_nginx = |nginx: &Peer| {
        let name = new_id();
        Output::of(curl().arg("--upload-file").arg(&file.path).arg(format!("{}/{name}", nginx.url))).ok();
        nginx.sync(&name);
        megabytes(GIB)
    };

    compare(
        "MB/s",
        &[
            ("chunkvault upload", &|| Vault::start(&[]).measure(to_vault)),
            ("curl to nginx, then fdatasync", &|| Peer::nginx().measure(to_nginx)),
        ],
    );
}

/// The program that moves the large body.
#[derive(Clone, Copy, Debug)]
enum Mover {
    Curl,
    /// nghttp2's load generator. Unlike curl, it spends about as much on either version of HTTP.
    H2load,
}

/// Sets HTTP/2 beside HTTP/1.1, both by TLS, for an upload and for a download from the page cache.
pub fn over_tls() {
    let file = LocalFile::write();
    for mover in [Mover::H2load, Mover::Curl] {
        let upload = |uses_http2| {
            let vault = TlsVault::start(mover, uses_http2);
            vault.sample(|| drop(vault.upload(&file.path)))
        };
        compare("MB/s", &[(&format!("{mover:?} up, HTTP/2"), &|| upload(true)), ("HTTP/1.1", &|| upload(false))]);

        let [new, old] = [true, false].map(|uses_http2| {
            let vault = TlsVault::start(mover, uses_http2);
            let id = vault.upload(&file.path);
            move || {
                let blob = vault.server.stored("files", &id).remove(0);
                std::io::copy(&mut std::fs::File::open(blob).unwrap(), &mut std::io::sink()).unwrap();
                vault.sample(|| vault.transfer(&vault.api.download(&id), None))
            }
        });
        compare("MB/s", &[(&format!("{mover:?} down, HTTP/2"), &new), ("HTTP/1.1", &old)]);
    }
}

/// A vault that speaks TLS, and is called through other programs.
struct TlsVault {
    server: Server,
    certificate: PathBuf,
    mover: Mover,
    uses_http2: bool,
    /// Only builds requests. Its address is the server's, with `http` in place of `https`.
    api: Api,
}

impl TlsVault {
    fn start(mover: Mover, uses_http2: bool) -> Self {
        let mut server = new_server(&["--tls-cert", "cert.pem", "--tls-key", "key.pem"]);
        server.skips_final_check = true;
        let certificate = issue_certificate(server.dir.path(), "127.0.0.1");
        let server = server.started();
        let api = Api::with_token(&server.url.replace("https://", "http://"), "");
        let mut vault = Self { server, certificate, mover, uses_http2, api };

        let signed_in = vault.send(&token_request(&vault.api.url, "admin", ADMIN_PASSWORD));
        vault.api.token = text_at(&signed_in, "access_token");
        vault
    }

    fn sample(&self, transfer: impl FnOnce()) -> Sample {
        sample(self.server.pid().as_raw_pid(), || {
            transfer();
            megabytes(GIB)
        })
    }

    /// Gives curl or h2load the URL and the headers of this request.
    fn add_head(&self, command: &mut Command, request: &Message) {
        let path = request.first_line.split(' ').nth(1).unwrap();
        command.arg(format!("{}{path}", self.server.url));
        for (name, value) in &request.headers {
            command.arg("--header").arg(format!("{name}: {}", String::from_utf8_lossy(value)));
        }
    }

    /// Returns the curl command that sends the head of this request.
    fn command(&self, request: &Message) -> Command {
        let method = request.first_line.split(' ').next().unwrap();
        let mut command = curl();
        command.arg(if self.uses_http2 { "--http2" } else { "--http1.1" });
        command.args(["--request", method]).arg("--cacert").arg(&self.certificate);
        self.add_head(&mut command, request);
        command
    }

    /// Has the mover send a request, with this file as its body, and throw the reply away.
    fn transfer(&self, request: &Message, body: Option<&Path>) {
        match self.mover {
            Mover::Curl => {
                let mut command = self.command(request);
                if let Some(body) = body {
                    command.arg("--upload-file").arg(body);
                }
                Output::of(command.args(["--output", "/dev/null"])).ok();
            }
            Mover::H2load => {
                let mut command = Command::new("h2load");
                self.add_head(&mut command, request);
                if !self.uses_http2 {
                    command.arg("--h1");
                }
                if let Some(body) = body {
                    command.arg("--data").arg(body);
                }
                let printed = Output::of(&mut command).ok();
                assert!(printed.contains(" 1 succeeded") && printed.contains(" 1 2xx"), "{printed}");
            }
        }
    }

    /// Sends a small request, and returns the body of its reply.
    fn send(&self, request: &Message) -> String {
        Output::of(self.command(request).args(["--data-binary", &request.text()])).ok()
    }

    /// Uploads a file in one request, and returns its id.
    fn upload(&self, path: &Path) -> String {
        let begun = self.send(&self.api.call("BeginTransaction", ""));
        let transaction = text_at(&begun, "transactionId");
        let id = new_id();
        let request = self.api.call("UploadFile", &format!("?fileId={id}")).header("transactionid", &transaction);
        self.transfer(&request, Some(path));
        self.send(&self.api.commit(&transaction, &[&id]));
        id
    }
}

fn text_at(json: &str, member: &str) -> String {
    let object: Value = serde_json::from_str(json).unwrap();
    object[member].as_str().unwrap().into()
}
