//! One client for all three servers.
//!
//! It shares the machine with the server that is measured, so it is cheap: its sockets block, and the bytes that it
//! sends are made once.

use std::fs::File;
use std::io::{BufRead, BufReader, IoSlice, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use chunkvault_wire::tus::BYTES_TYPE;
use rand::RngCore;
use xxhash_rust::xxh32::xxh32;

use crate::harness::{Api, MIB, Message, Value, change_set, file_json, new_id, part, request};

pub const SMALL_FILE_BYTES: usize = 16 << 10;
const PATTERN_BYTES: usize = 16 * MIB;
const CONNECTIONS_IN_A_CROWD: usize = 32;

/// The random bytes of which every body is made.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut bytes = vec![0; PATTERN_BYTES];
    rand::rng().fill_bytes(&mut bytes);
    bytes
});
static PATTERN_CHECKSUM: LazyLock<u32> = LazyLock::new(|| xxh32(&PATTERN, 0));

/// Makes the pattern and its checksum, so that this is not counted in the first measurement.
pub fn prepare_pattern() {
    LazyLock::force(&PATTERN_CHECKSUM);
}

/// Writes a file of the pattern to the disk, for a client that reads what it sends.
pub fn write_pattern(path: &Path, bytes: usize) {
    let mut file = File::create(path).unwrap();
    for offset in (0..bytes).step_by(PATTERN_BYTES) {
        file.write_all(&PATTERN[..PATTERN_BYTES.min(bytes - offset)]).unwrap();
    }
}

/// The size of a file to upload, and how it is cut into chunks. The size must be a whole number of chunks.
#[derive(Clone, Copy)]
pub struct Upload {
    bytes: usize,
    chunk_bytes: usize,
    is_reversed: bool,
}

impl Upload {
    /// Describes a file that is sent in order, in chunks of up to 16 MiB.
    pub fn of(bytes: usize) -> Self {
        Self { bytes, chunk_bytes: bytes.min(PATTERN_BYTES), is_reversed: false }
    }

    /// Sets another size for the chunks. Only tus takes larger ones.
    pub fn in_chunks_of(self, chunk_bytes: usize) -> Self {
        Self { chunk_bytes, ..self }
    }

    /// Sends the last chunk first.
    pub fn reversed(self) -> Self {
        Self { is_reversed: true, ..self }
    }

    /// Returns where each chunk starts, in the order in which they are sent.
    pub fn offsets(self) -> Vec<usize> {
        let mut offsets: Vec<_> = (0..self.bytes).step_by(self.chunk_bytes).collect();
        if self.is_reversed {
            offsets.reverse();
        }
        offsets
    }

    /// Returns the checksum of every chunk. They all hold the start of the pattern.
    fn chunk_checksum(self) -> u32 {
        if self.chunk_bytes == PATTERN_BYTES { *PATTERN_CHECKSUM } else { xxh32(&PATTERN[..self.chunk_bytes], 0) }
    }
}

/// An HTTP/1.1 connection that is kept open. Unless a method says otherwise, it panics if a request is refused.
pub struct Connection(BufReader<TcpStream>);

impl Connection {
    /// Connects to a URL such as `http://127.0.0.1:8080`.
    pub fn to(url: &str) -> Self {
        let stream = TcpStream::connect(url.trim_start_matches("http://")).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    /// Sends a request, and returns its reply.
    pub fn send(&mut self, request: &Message) -> Message {
        expect_success(self.send_unchecked(request))
    }

    /// Sends a request that may be refused, and returns its reply.
    pub fn send_unchecked(&mut self, request: &Message) -> Message {
        self.write_all(&[&request.head(), &request.body]);
        self.read_reply()
    }

    /// Sends a request whose body is `length` bytes of the pattern.
    fn send_pattern(&mut self, request: Message, length: usize) -> Message {
        let head = request.header("Content-Length", length.to_string()).head();
        let mut pieces = vec![&head[..]];
        for offset in (0..length).step_by(PATTERN_BYTES) {
            pieces.push(&PATTERN[..PATTERN_BYTES.min(length - offset)]);
        }

        self.write_all(&pieces);
        expect_success(self.read_reply())
    }

    /// Writes the pieces without copying them together.
    fn write_all(&mut self, pieces: &[&[u8]]) {
        let mut slices: Vec<_> =
            pieces.iter().filter(|piece| !piece.is_empty()).map(|piece| IoSlice::new(piece)).collect();
        let mut unwritten = &mut slices[..];
        while !unwritten.is_empty() {
            let written = self.0.get_mut().write_vectored(unwritten).unwrap();
            IoSlice::advance_slices(&mut unwritten, written);
        }
    }

    fn read_reply(&mut self) -> Message {
        Message::read(&mut self.0, true).unwrap()
    }

    /// Reads a reply, but leaves its body on the connection.
    fn read_reply_head(&mut self) -> Message {
        Message::read(&mut self.0, false).unwrap()
    }

    /// Downloads a file and throws its bytes away. Returns how many there were.
    pub fn download(&mut self, request: &Message) -> usize {
        self.download_by_head(&request.head())
    }

    /// Does the same for a request that has been written out already.
    pub fn download_by_head(&mut self, head: &[u8]) -> usize {
        self.write_all(&[head]);
        let reply = expect_success(self.read_reply_head());
        let length = reply.get("Content-Length").unwrap().parse().unwrap();

        // The start of the body has come with the head. The rest is read past the small buffer.
        let mut received = self.0.buffer().len();
        self.0.consume(received);
        let mut buffer = vec![0; MIB.min(length)];
        while received < length {
            let count = self.0.get_mut().read(&mut buffer).unwrap();
            assert!(count > 0, "the download broke off");
            received += count;
        }
        length
    }

    /// Begins a transaction in a vault, and returns its id.
    pub fn begin(&mut self, api: &Api) -> String {
        let reply = self.send(&api.call("BeginTransaction", ""));
        api.transaction_in(&reply)
    }

    /// Sends a file's chunks to a vault, each with its checksum. Returns the file's id.
    pub fn send_file(&mut self, api: &Api, transaction: &str, upload: Upload) -> String {
        let id = new_id();
        self.send_chunks(api, transaction, &id, upload, upload.offsets().into_iter());
        id
    }

    /// Sends those chunks of a file that start at these offsets.
    pub fn send_chunks(
        &mut self,
        api: &Api,
        transaction: &str,
        id: &str,
        upload: Upload,
        offsets: impl Iterator<Item = usize>,
    ) {
        let checksum = upload.chunk_checksum();
        for first in offsets {
            let last = first + upload.chunk_bytes - 1;
            let request = api
                .call("UploadFile", &format!("?fileId={id}"))
                .header("transactionid", transaction)
                .header("Content-Range", format!("bytes {first}-{last}/{}", upload.bytes))
                .header("Aras-Content-Range-Checksum", checksum.to_string());
            self.send_pattern(request, upload.chunk_bytes);
        }
    }

    /// Uploads a file to a vault in a transaction of its own, and returns its id.
    ///
    /// The commit has its usual form, whose reply holds the File.
    pub fn upload_to_vault(&mut self, api: &Api, upload: Upload) -> String {
        let transaction = self.begin(api);
        let id = self.send_file(api, &transaction, upload);
        let file = file_json(&id, "bench.bin", upload.bytes);
        self.send(&api.commit_json(&transaction, "File", &file));
        id
    }

    /// Attaches a file to a record of Maximo's interface, and returns the attachment's link.
    pub fn attach(&mut self, api: &Api, record: &str, bytes: usize) -> String {
        self.send_pattern(api.attaching(record, "bench.bin", b""), bytes).location()
    }

    /// Uploads a file to nginx in one PUT, and returns its name.
    pub fn upload_to_nginx(&mut self, url: &str, bytes: usize) -> String {
        let name = new_id();
        self.send_pattern(request("PUT", &format!("{url}/{name}")), bytes);
        name
    }

    /// Uploads a file to a tus server: one request creates it, and one more sends each chunk. Returns its address.
    pub fn upload_to_tus(&mut self, endpoint: &TusEndpoint, upload: Upload) -> String {
        let created = self.send(&endpoint.creation(upload.bytes));
        let address = created.get("Location").unwrap();
        for offset in upload.offsets() {
            let patch = endpoint.request("PATCH", address).header("Upload-Offset", offset.to_string());
            self.send_pattern(patch.header("Content-Type", BYTES_TYPE), upload.chunk_bytes);
        }
        address.into()
    }

    /// Does the same with one request, which creates the upload and brings all of its bytes.
    pub fn upload_to_tus_at_once(&mut self, endpoint: &TusEndpoint, bytes: usize) {
        self.send_pattern(endpoint.creation(bytes).header("Content-Type", BYTES_TYPE), bytes);
    }
}

/// Where a tus server creates uploads.
pub struct TusEndpoint {
    pub url: String,
    /// The peer asks for none.
    pub token: Option<String>,
}

impl TusEndpoint {
    fn request(&self, method: &str, url: &str) -> Message {
        let request = request(method, url).header("Tus-Resumable", "1.0.0");
        match &self.token {
            Some(token) => request.header("Authorization", format!("Bearer {token}")),
            None => request,
        }
    }

    fn creation(&self, bytes: usize) -> Message {
        self.request("POST", &self.url).header("Upload-Length", bytes.to_string())
    }
}

fn expect_success(reply: Message) -> Message {
    assert!((200..300).contains(&reply.status()), "{} {}", reply.first_line, reply.text());
    reply
}

/// Makes a batch with one change set, from request lines and their bodies. It asks for replies without the items.
pub fn change_request(api: &Api, requests: impl Iterator<Item = (String, Value)>) -> Message {
    let mut parts = Vec::new();
    for (line, body) in requests {
        parts.push(part(&line, body).replace("Content-Type: application/json", "Prefer: return=minimal"));
    }
    api.odata("POST", "$batch").batch(&[change_set(&parts)])
}

/// Repeats `work` on many connections at once for this long, and returns how often it was done.
pub fn repeat_in_a_crowd<T>(url: &str, duration: Duration, work: impl Fn(&mut Connection) -> T + Sync) -> f64 {
    let end = Instant::now() + duration;
    let repeat_until_the_end = || {
        let mut connection = Connection::to(url);
        let mut count = 0u32;
        loop {
            work(&mut connection);
            count += 1;
            if Instant::now() >= end {
                return f64::from(count);
            }
        }
    };

    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CONNECTIONS_IN_A_CROWD).map(|_| scope.spawn(repeat_until_the_end)).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    })
}
