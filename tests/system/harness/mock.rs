//! Scripted servers on loopback.

use std::io::{BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use super::{Message, pause, response};

pub struct Mock {
    pub url: String,
    is_stopped: Arc<AtomicBool>,
}

impl Mock {
    /// An answer of none closes the connection without a word.
    pub fn start(answer: impl Fn(Message) -> Option<Message> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (url, answer, is_stopped) =
            (format!("http://{}", listener.local_addr().unwrap()), Arc::new(answer), Arc::new(AtomicBool::new(false)));
        let stopped = is_stopped.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let answer = answer.clone();
                std::thread::spawn(move || {
                    let reply = Message::read(&mut BufReader::new(&stream), true).ok().and_then(&*answer);
                    if let Some(reply) = reply.map(|reply| reply.header("Connection", "close")) {
                        _ = stream.write_all(&[reply.head(), reply.body].concat());
                    }
                });
            }
        });
        Self { url, is_stopped }
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::SeqCst);
        _ = TcpStream::connect(self.url.trim_start_matches("http://"));
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// The request is lost, and kept for [`Proxy::deliver_lost`].
    LoseRequest,
    LoseReply,
    /// It is carried out, but the gateway says this.
    Misreport(u16),
    /// It is not carried out.
    Refuse(u16),
    Stall(u64),
    CutReply,
    /// It is carried out twice, and the second answer is the one that comes back.
    Repeat,
    /// Only the first half of its body arrives, as if that were all.
    CutRequest,
    /// Its body arrives with a bit flipped.
    SpoilRequest,
    /// It is carried out, but this is the answer.
    Answer(u16, &'static str),
}

type Script = Box<dyn FnMut(&Message) -> Option<Fault> + Send>;

/// Stands between the vault and a real server, and misbehaves as a test says.
pub struct Proxy {
    pub url: String,
    pub seen: Arc<Mutex<Vec<String>>>,
    script: Arc<Mutex<Script>>,
    lost: Arc<Mutex<Option<Message>>>,
    _mock: Mock,
}

pub fn is_commit(request: &Message) -> bool {
    request.get("x-vault-transaction").is_some()
}

impl Proxy {
    pub fn to(url: &str) -> Self {
        let authority = url.trim_start_matches("http://").to_string();
        let script: Arc<Mutex<Script>> = Arc::new(Mutex::new(Box::new(|_| None)));
        let (lost, seen) = (Arc::new(Mutex::new(None)), Arc::new(Mutex::new(Vec::new())));
        let (shared, kept, logged) = (script.clone(), lost.clone(), seen.clone());
        let mock = Mock::start(move |request| {
            let request = Message { authority: authority.clone(), ..request };
            logged.lock().push(format!("{} {}", request.first_line, request.get("range").unwrap_or_default()));
            let fault = shared.lock()(&request);
            let page =
                |status| response(status).header("Content-Type", "text/html").body("<html>Gateway trouble</html>");
            match fault {
                None => request.try_send().ok(),
                Some(Fault::LoseRequest) => kept.lock().replace(request).and(None),
                Some(Fault::LoseReply) => request.try_send().ok().and(None),
                Some(Fault::Misreport(status)) => request.try_send().ok().map(|_| page(status)),
                Some(Fault::Refuse(status)) => Some(page(status)),
                Some(Fault::Stall(millis)) => {
                    pause(millis);
                    request.try_send().ok()
                }
                Some(Fault::Repeat) => request.try_send().and_then(|_| request.try_send()).ok(),
                Some(Fault::CutRequest) => {
                    let half = request.body[..request.body.len() / 2].to_vec();
                    request.without("Content-Length").body(half).try_send().ok()
                }
                Some(Fault::SpoilRequest) => {
                    let mut spoilt = request;
                    spoilt.body[0] ^= 1;
                    spoilt.try_send().ok()
                }
                Some(Fault::Answer(status, body)) => request.try_send().ok().map(|_| response(status).body(body)),
                Some(Fault::CutReply) => request.try_send().ok().map(|reply| {
                    let half = reply.body[..reply.body.len() / 2].to_vec();
                    // The reply to a HEAD has a length and no body, and cutting it leaves it whole.
                    let length = reply.get("Content-Length").map_or(reply.body.len().to_string(), str::to_string);
                    reply.header("Content-Length", length).body(half)
                }),
            }
        });
        Self { url: mock.url.clone(), seen, script, lost, _mock: mock }
    }

    pub fn script(&self, script: impl FnMut(&Message) -> Option<Fault> + Send + 'static) {
        *self.script.lock() = Box::new(script);
    }

    pub fn behave(&self) {
        self.script(|_| None);
    }

    pub fn spoil_next_commit(&self, fault: Fault) {
        let mut fault = Some(fault);
        self.script(move |request| fault.take_if(|_| is_commit(request)));
    }

    pub fn deliver_lost(&self) -> Message {
        self.lost.lock().take().unwrap().send()
    }

    pub fn count(&self, text: &str) -> usize {
        self.seen.lock().iter().filter(|line| line.contains(text)).count()
    }
}
