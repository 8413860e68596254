//! HTTP/1.1 by hand, so that a test decides every byte.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

/// A request or a response.
#[derive(Clone, Default)]
pub struct Message {
    /// For a request: where it goes.
    pub authority: String,
    pub first_line: String,
    pub headers: Vec<(String, Vec<u8>)>,
    pub body: Vec<u8>,
}

pub fn request(method: &str, url: &str) -> Message {
    let rest = url.strip_prefix("http://").unwrap();
    let (authority, path) = rest.find('/').map_or((rest, "/"), |slash| rest.split_at(slash));
    let first_line = format!("{method} {} HTTP/1.1", path.replace(' ', "%20").replace('"', "%22"));
    Message { authority: authority.into(), first_line, ..Message::default() }.header("Host", authority)
}

pub fn response(status: u16) -> Message {
    Message { first_line: format!("HTTP/1.1 {status} Status"), ..Message::default() }
}

impl Message {
    pub fn header(self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let mut message = self.without(name);
        message.headers.push((name.into(), value.as_ref().into()));
        message
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.retain(|(known, _)| !known.eq_ignore_ascii_case(name));
        self
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().into(), ..self }
    }

    pub fn json_body(self, body: &Value) -> Self {
        self.header("Content-Type", "application/json").body(body.to_string())
    }

    pub fn chunked(self) -> Self {
        let mut encoded = Vec::new();
        for piece in self.body.chunks(70_000) {
            encoded.extend([format!("{:x}\r\n", piece.len()).as_bytes(), piece, b"\r\n"].concat());
        }
        self.header("Transfer-Encoding", "chunked").body([&encoded[..], b"0\r\n\r\n"].concat())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, value)| str::from_utf8(value).unwrap())
    }

    pub fn head(&self) -> Vec<u8> {
        let mut head = format!("{}\r\n", self.first_line).into_bytes();
        for (name, value) in &self.headers {
            head.extend([name.as_bytes(), b": ", value, b"\r\n"].concat());
        }
        if self.get("Content-Length").or(self.get("Transfer-Encoding")).is_none() {
            head.extend(format!("Content-Length: {}\r\n", self.body.len()).bytes());
        }
        [&head[..], b"\r\n"].concat()
    }

    /// Sends the head and the first bytes of the body, and leaves the rest to the test.
    pub fn start(&self, body_bytes: usize) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(&self.authority)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(90)))?;
        stream.write_all(&self.head())?;
        stream.write_all(&self.body[..body_bytes])?;
        Ok(stream)
    }

    pub fn try_send(&self) -> io::Result<Self> {
        if super::uses_http2() {
            return self.begin(self.body.len())?.reply();
        }
        Self::read(&mut BufReader::new(self.start(self.body.len())?), !self.first_line.starts_with("HEAD"))
    }

    #[track_caller]
    pub fn send(&self) -> Self {
        self.try_send().unwrap()
    }

    /// Sends the rest of what [`Self::start`] began.
    pub fn finish(&self, mut stream: TcpStream, sent_bytes: usize) -> Self {
        stream.write_all(&self.body[sent_bytes..]).unwrap();
        Self::read(&mut BufReader::new(stream), true).unwrap()
    }

    /// A body that is cut short is an error.
    pub fn read(stream: &mut impl BufRead, has_body: bool) -> io::Result<Self> {
        fn line(stream: &mut impl BufRead) -> io::Result<String> {
            let mut line = String::new();
            stream.read_line(&mut line)?;
            line.strip_suffix("\r\n").map(str::to_string).ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
        }
        fn bytes(stream: &mut impl Read, count: usize) -> io::Result<Vec<u8>> {
            let mut bytes = vec![0; count];
            stream.read_exact(&mut bytes).map(|()| bytes)
        }
        let mut message = Self { first_line: line(stream)?, ..Self::default() };
        while let Some((name, value)) = line(stream)?.split_once(':') {
            message.headers.push((name.into(), value.trim().into()));
        }
        if has_body && message.get("Transfer-Encoding").is_some() {
            while let count @ 1.. = usize::from_str_radix(&line(stream)?, 16).unwrap() {
                message.body.extend(&bytes(stream, count + 2)?[..count]);
            }
            line(stream)?;
            return Ok(message.without("Transfer-Encoding"));
        }
        if let Some(length) = message.get("Content-Length").filter(|_| has_body) {
            message.body = bytes(stream, length.parse().unwrap())?;
        }
        Ok(message)
    }

    pub fn status(&self) -> u16 {
        self.first_line.split(' ').nth(1).unwrap().parse().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|error| panic!("{error}: {}", self.text()))
    }

    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status(), status, "{}", self.text().chars().take(2000).collect::<String>());
        self
    }

    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.text().contains(text), "no {text:?} in {}", self.text());
        self
    }

    /// An error of either route.
    #[track_caller]
    pub fn fails(self, status: u16, code: &str) -> Self {
        let reply = self.is(status);
        match reply.body.starts_with(b"<") {
            true => reply.says(&format!(".{code}</faultcode>")),
            false => {
                assert_eq!(reply.json()["details"]["code"], code, "{}", reply.text());
                reply
            }
        }
    }
}
