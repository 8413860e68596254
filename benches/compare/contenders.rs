//! The three servers, and one cheap client for all of them: blocking sockets, and bytes that are made once.

use std::io::{BufRead, BufReader, IoSlice, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::{Child, Command};
use std::sync::LazyLock;

use rand::RngCore;
use tempfile::TempDir;

use crate::harness::*;

pub const CHUNK_BYTES: usize = 16 * MIB;

pub static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; CHUNK_BYTES];
    rand::rng().fill_bytes(&mut bytes);
    bytes
});
static WHOLE_CHECKSUM: LazyLock<u32> = LazyLock::new(|| xxhash_rust::xxh32::xxh32(&PATTERN, 0));

pub struct Connection(BufReader<TcpStream>);

impl Connection {
    pub fn to(url: &str) -> Self {
        let stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// With a body of `length` bytes of the pattern.
    pub fn send_pattern(&mut self, request: Message, length: usize) -> Message {
        let head = request.header("Content-Length", length.to_string()).head();
        let body = (0..length).step_by(CHUNK_BYTES).map(|offset| &PATTERN[..CHUNK_BYTES.min(length - offset)]);
        self.exchange([&head[..]].into_iter().chain(body), true)
    }

    pub fn send(&mut self, request: &Message) -> Message {
        self.exchange([&request.head()[..], &request.body].into_iter(), true)
    }

    /// As [`Self::send`], for a request that may be refused.
    pub fn ask(&mut self, request: &Message) -> Message {
        self.0.get_mut().write_all(&[request.head(), request.body.clone()].concat()).unwrap();
        Message::read(&mut self.0, true).unwrap()
    }

    fn exchange<'a>(&mut self, pieces: impl Iterator<Item = &'a [u8]>, reads_body: bool) -> Message {
        let mut slices: Vec<_> = pieces.filter(|piece| !piece.is_empty()).map(IoSlice::new).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = self.0.get_mut().write_vectored(rest).unwrap();
            IoSlice::advance_slices(&mut rest, written);
        }
        let reply = Message::read(&mut self.0, reads_body).unwrap();
        assert!(reply.status() / 100 == 2, "{} {}", reply.first_line, reply.text());
        reply
    }

    /// Returns the number of bytes, which it throws away.
    pub fn download(&mut self, request: &Message) -> usize {
        let length =
            self.exchange([&request.head()[..]].into_iter(), false).get("Content-Length").unwrap().parse().unwrap();
        let (mut received, mut buffer) = (self.0.buffer().len(), vec![0; MIB.min(length)]);
        self.0.consume(received);
        while received < length {
            received += Some(self.0.get_mut().read(&mut buffer).unwrap())
                .filter(|count| *count > 0)
                .expect("the download broke off");
        }
        length
    }

    /// Sends a file to a vault, with a checksum on each chunk. Returns its id.
    pub fn send_file(
        &mut self,
        api: &Api,
        transaction: &str,
        size: usize,
        chunk_bytes: usize,
        is_reversed: bool,
    ) -> String {
        let (id, mut offsets) = (new_id(), (0..size).step_by(chunk_bytes));
        let checksum = if chunk_bytes == CHUNK_BYTES {
            *WHOLE_CHECKSUM
        } else {
            xxhash_rust::xxh32::xxh32(&PATTERN[..chunk_bytes], 0)
        };
        while let Some(offset) = if is_reversed { offsets.next_back() } else { offsets.next() } {
            let range = format!("bytes {offset}-{}/{size}", offset + chunk_bytes - 1);
            let request = api
                .call("UploadFile", &format!("?fileId={id}"))
                .header("transactionid", transaction)
                .header("Content-Range", range);
            self.send_pattern(request.header("Aras-Content-Range-Checksum", checksum.to_string()), chunk_bytes);
        }
        id
    }

    pub fn begin(&mut self, api: &Api) -> String {
        api.transaction_in(&self.send(&api.call("BeginTransaction", "")))
    }

    /// The three calls, with the commit in its usual form, whose reply holds the File.
    pub fn upload(&mut self, api: &Api, size: usize, chunk_bytes: usize, is_reversed: bool) -> String {
        let transaction = self.begin(api);
        let id = self.send_file(api, &transaction, size, chunk_bytes, is_reversed);
        self.send(&api.commit_json(&transaction, "File", &file_json(&id, "bench.bin", size)));
        id
    }

    pub fn put(&mut self, nginx: &Peer, size: usize) -> String {
        let name = new_id();
        self.send_pattern(request("PUT", &format!("{}/{name}", nginx.url)), size);
        name
    }

    pub fn tus(&mut self, tus: &Peer, size: usize, chunk_bytes: usize) {
        let call = |method, url: &str| request(method, url).header("Tus-Resumable", "1.0.0");
        let created = self.send(&call("POST", &format!("{}/files", tus.url)).header("Upload-Length", size.to_string()));
        for offset in (0..size).step_by(chunk_bytes) {
            let patch = call("PATCH", created.get("Location").unwrap())
                .header("Content-Type", "application/offset+octet-stream");
            self.send_pattern(patch.header("Upload-Offset", offset.to_string()), chunk_bytes);
        }
    }
}

/// A vault, signed in to, that is not checked at its end.
pub struct Vault {
    pub server: Server,
    pub api: Api,
    pub pid: i32,
}

impl Vault {
    pub fn start(flags: &[&str]) -> Self {
        Self::of(Server::start(flags))
    }

    pub fn of(mut server: Server) -> Self {
        LazyLock::force(&WHOLE_CHECKSUM);
        server.skips_final_check = true;
        Self { api: server.admin(), pid: server.pid().as_raw_pid(), server }
    }

    pub fn connect(&self) -> Connection {
        Connection::to(&self.server.url)
    }
}

pub struct Peer {
    child: Child,
    pub url: String,
    pub pid: i32,
    pub dir: TempDir,
}

impl Peer {
    fn start(command: impl FnOnce(&Path, u16) -> Command) -> Self {
        let (dir, port) =
            (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port());
        std::fs::create_dir(dir.path().join("files")).unwrap();
        // nginx's workers give up root.
        for folder in [dir.path(), &dir.path().join("files")] {
            std::fs::set_permissions(folder, std::fs::Permissions::from_mode(0o777)).unwrap();
        }
        let child = command(dir.path(), port).spawn().expect("a peer is missing; benches/run installs it");
        let peer = Self { url: format!("http://127.0.0.1:{port}"), pid: child.id() as i32, child, dir };
        eventually("the peer answers", || request("OPTIONS", &format!("{}/files", peer.url)).try_send().is_ok());
        peer
    }

    pub fn nginx() -> Self {
        Self::start(|dir, port| {
            std::fs::write(
                dir.join("nginx.conf"),
                include_str!("../peers/nginx.conf").replace("PORT", &port.to_string()),
            )
            .unwrap();
            let mut command = Command::new("nginx");
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
            command
        })
    }

    pub fn tus() -> Self {
        Self::start(|dir, port| {
            let mut command = Command::new("node");
            command
                .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/tus.mjs"))
                .arg(port.to_string())
                .arg(dir.join("files"));
            command
        })
    }

    pub fn connect(&self) -> Connection {
        Connection::to(&self.url)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = rustix::process::kill_process(rustix::process::Pid::from_child(&self.child), rustix::process::Signal::TERM);
        _ = self.child.wait();
    }
}
