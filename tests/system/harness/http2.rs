//! The same messages over HTTP/2, without TLS.

use std::cell::Cell;
use std::io::{self, BufReader};
use std::net::TcpStream;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Runtime;

use super::{Message, response};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap());

thread_local! {
    static USES_HTTP2: Cell<bool> = const { Cell::new(false) };
}

pub fn uses_http2() -> bool {
    USES_HTTP2.get()
}

/// Runs a test with every message of this thread going over HTTP/1.1, and then again over HTTP/2.
pub fn on_both_protocols(test: impl Fn()) {
    test();
    println!("now over HTTP/2");
    USES_HTTP2.set(true);
    test();
    USES_HTTP2.set(false);
}

fn wait<T>(work: impl Future<Output = Result<T, h2::Error>>) -> io::Result<T> {
    RUNTIME
        .block_on(async { tokio::time::timeout(Duration::from_secs(90), work).await.unwrap() })
        .map_err(io::Error::other)
}

/// One connection. It is closed when dropped.
pub struct Http2 {
    sender: h2::client::SendRequest<Bytes>,
    task: tokio::task::JoinHandle<Result<(), h2::Error>>,
}

impl Drop for Http2 {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A request whose reply has not been read. Until it is, the server gets no more window for it.
pub struct Http2Stream {
    reply: h2::client::ResponseFuture,
    pub body: h2::SendStream<Bytes>,
}

impl Http2 {
    pub fn connect(url: &str) -> io::Result<Self> {
        let socket = RUNTIME.block_on(tokio::net::TcpStream::connect(url.trim_start_matches("http://")))?;
        socket.set_nodelay(true)?;
        // One stream that is not read must not hold up the others.
        let (sender, connection) =
            wait(h2::client::Builder::new().initial_connection_window_size(16 << 20).handshake(socket))?;
        Ok(Self { sender, task: RUNTIME.spawn(connection) })
    }

    pub fn is_closed(&self) -> bool {
        self.task.is_finished()
    }

    /// Sends the head and the first bytes of the body. A chunked message goes without a length.
    pub fn start(&self, message: &Message, body_bytes: usize) -> io::Result<Http2Stream> {
        let line: Vec<_> = message.first_line.split(' ').collect();
        let mut head =
            http::Request::builder().method(line[0]).uri(format!("http://{}{}", message.get("Host").unwrap(), line[1]));
        for (name, value) in &message.clone().without("Host").without("Transfer-Encoding").headers {
            head = head.header(name, &value[..]);
        }
        let is_whole = body_bytes == message.body.len();
        let bytes = if message.get("Transfer-Encoding").is_some() {
            Message::read(&mut &[message.head(), message.body.clone()].concat()[..], true)?.body
        } else {
            head = head.header("Content-Length", message.body.len());
            message.body[..body_bytes].to_vec()
        };
        let mut sender = wait(self.sender.clone().ready())?;
        let (reply, mut body) =
            sender.send_request(head.body(()).unwrap(), message.body.is_empty()).map_err(io::Error::other)?;
        // The server may have answered and ended the stream already.
        _ = body.send_data(bytes.into(), is_whole);
        Ok(Http2Stream { reply, body })
    }

    pub fn send(&self, message: &Message) -> io::Result<Message> {
        self.start(message, message.body.len())?.reply()
    }
}

impl Http2Stream {
    pub fn reply(self) -> io::Result<Message> {
        wait(async {
            let (head, mut body) = self.reply.await?.into_parts();
            let mut message = response(head.status.as_u16());
            message.headers =
                head.headers.iter().map(|(name, value)| (name.to_string(), value.as_bytes().into())).collect();
            while let Some(piece) = body.data().await.transpose()? {
                body.flow_control().release_capacity(piece.len())?;
                message.body.extend_from_slice(&piece);
            }
            Ok(message)
        })
    }
}

/// A request that is under way on a connection of its own, in the protocol of [`on_both_protocols`].
pub enum Pending {
    Http1(TcpStream),
    Http2(Http2Stream, Http2),
}

impl Message {
    /// Sends the head and the first bytes of the body.
    pub fn begin(&self, body_bytes: usize) -> io::Result<Pending> {
        if !uses_http2() {
            return self.start(body_bytes).map(Pending::Http1);
        }
        let connection = Http2::connect(&self.authority)?;
        Ok(Pending::Http2(connection.start(self, body_bytes)?, connection))
    }
}

impl Pending {
    pub fn reply(self) -> io::Result<Message> {
        match self {
            Self::Http1(stream) => Message::read(&mut BufReader::new(stream), true),
            Self::Http2(stream, _connection) => stream.reply(),
        }
    }
}
