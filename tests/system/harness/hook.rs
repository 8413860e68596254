//! A hook that keeps what it is sent, and answers as a test says.

use std::sync::Arc;

use parking_lot::Mutex;

use super::*;

pub const HOOK_SECRET: &str = "whsec_c2VjcmV0IG9mIHRoZSB0ZXN0cycgaG9vaw==";
pub const TOLD_EVENTS: &str = "file.committed,file.deleted,file.restored,file.damaged";

type Script = Arc<dyn Fn(&Value) -> Option<Message> + Send + Sync>;

pub struct Receiver {
    pub url: String,
    /// Each event that has got a 200, with its `webhook-id` under `id`.
    taken: Arc<Mutex<Vec<Value>>>,
    script: Arc<Mutex<Script>>,
    _mock: Mock,
}

impl Receiver {
    pub fn start() -> Self {
        let script: Arc<Mutex<Script>> = Arc::new(Mutex::new(Arc::new(|_| Some(response(200)))));
        let taken = Arc::new(Mutex::new(Vec::new()));
        let (shared, kept) = (script.clone(), taken.clone());
        let mock = Mock::start(move |request| {
            assert!(request.first_line.starts_with("POST /hook/?from=vault "));
            let mut event = request.json();
            event["id"] = request.get("webhook-id").into();
            let script = shared.lock().clone();
            let reply = script(&event)?;
            if reply.status() == 200 {
                kept.lock().push(event);
            }
            Some(reply)
        });
        Self { url: format!("{}/hook/?from=vault", mock.url), taken, script, _mock: mock }
    }

    /// An answer of none closes the connection without a word.
    pub fn script(&self, script: impl Fn(&Value) -> Option<Message> + Send + Sync + 'static) {
        *self.script.lock() = Arc::new(script);
    }

    pub fn answer(&self, status: u16) {
        self.script(move |_| Some(response(status)));
    }

    pub fn taken(&self, kind: &str) -> Vec<Value> {
        self.taken.lock().iter().filter(|event| event["type"] == kind).cloned().collect()
    }

    /// The events about one file that have been told, in their order.
    pub fn told_of(&self, id: &str) -> Vec<Value> {
        self.taken.lock().iter().filter(|event| event["data"]["file"]["id"] == id).cloned().collect()
    }

    #[track_caller]
    pub fn awaits(&self, kind: &str, id: &str) -> Value {
        let find = || self.told_of(id).into_iter().find(|event| event["type"] == kind);
        eventually(&format!("the hook is told {kind}"), || find().is_some());
        find().unwrap()
    }
}

impl Server {
    /// Not started yet.
    pub fn with_hook(mut self, receiver: &Receiver) -> Self {
        self.flags.extend(["--hook-url".into(), receiver.url.clone()]);
        self.with("CHUNKVAULT_HOOK_SECRET", HOOK_SECRET)
    }

    pub fn await_empty_backlog(&self) {
        eventually("the hook has taken everything", || self.status()["hook"]["backlog"] == 0);
    }
}

/// Python, with the packages that `.ci/install` provides, about to run a script in `tests/clients`.
pub fn python(script: &str) -> std::process::Command {
    let repository = env!("CARGO_MANIFEST_DIR");
    let mut command = std::process::Command::new(format!("{repository}/target/tools/python/bin/python"));
    command.env_clear().arg(format!("{repository}/tests/clients/{script}"));
    command
}
