//! Starts the servers that are compared: chunkvault, and its peers nginx and @tus/server.

use std::fs::{self, File, Permissions};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use chunkvault_storage::durable::sync_file;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::client::{Connection, TusEndpoint, Upload, prepare_pattern};
use crate::folders::keep_if_crowded;
use crate::harness::{Api, Server, eventually, request};
use crate::measure::{Sample, sample};

/// The folder, inside a peer's own, that holds what is uploaded to it.
const FILES_FOLDER: &str = "files";

/// Prepares a server of the build that the variable `MEASURED_PROGRAM` names, or else of this checkout's.
pub fn new_server(flags: &[&str]) -> Server {
    let mut server = Server::new(flags);
    if let Some(program) = std::env::var_os("MEASURED_PROGRAM") {
        server.program = program.into();
    }
    server
}

/// A running chunkvault, with its admin signed in. Unlike the server of a test, it is not checked at its end.
pub struct Vault {
    pub server: Server,
    pub api: Api,
    pub pid: i32,
}

impl Vault {
    /// Starts a vault with these flags on a fresh folder.
    pub fn start(flags: &[&str]) -> Self {
        Self::of(new_server(flags).started())
    }

    /// Signs in to a server that is running already.
    pub fn of(mut server: Server) -> Self {
        prepare_pattern();
        server.skips_final_check = true;
        Self { api: server.admin(), pid: server.pid().as_raw_pid(), server }
    }

    /// Opens a new connection to the vault.
    pub fn connect(&self) -> Connection {
        Connection::to(&self.server.url)
    }

    /// Returns where the vault creates tus uploads, if it has been started with that protocol.
    pub fn tus_endpoint(&self) -> TusEndpoint {
        TusEndpoint { url: format!("{}/tus/", self.server.url), token: Some(self.api.token.clone()) }
    }

    /// Uploads a file on a new connection, and returns its id.
    pub fn upload(&self, upload: Upload) -> String {
        self.connect().upload_to_vault(&self.api, upload)
    }

    /// Downloads a file on a new connection, and throws its bytes away.
    pub fn download(&self, id: &str) {
        self.connect().download(&self.api.download(id));
    }

    /// Measures `work`, which returns how many units it has done, and then stops the vault.
    pub fn measure(self, work: impl FnOnce(&Self) -> f64) -> Sample {
        sample(self.pid, || work(&self))
    }
}

impl Drop for Vault {
    fn drop(&mut self) {
        keep_if_crowded(&mut self.server.dir);
    }
}

/// A running nginx or @tus/server, on a fresh folder. Dropping it stops the server.
pub struct Peer {
    child: Child,
    dir: TempDir,
    pub url: String,
    pub pid: i32,
}

impl Peer {
    /// Starts nginx, which stores the body of each PUT as a file.
    pub fn nginx() -> Self {
        Self::start(|dir, port| {
            let configuration = include_str!("../peers/nginx.conf").replace("PORT", &port.to_string());
            fs::write(dir.join("nginx.conf"), configuration).unwrap();

            let mut command = Command::new("nginx");
            command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
            command
        })
    }

    /// Starts @tus/server, the Node.js server of the tus protocol for resumable uploads.
    pub fn tus() -> Self {
        Self::start(|dir, port| {
            let script = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/tus.mjs");
            let mut command = Command::new("node");
            command.arg(script).arg(port.to_string()).arg(dir.join(FILES_FOLDER));
            command
        })
    }

    /// Runs the command that is made for a fresh folder and a free port, and waits until the server answers.
    fn start(make_command: impl FnOnce(&Path, u16) -> Command) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let files = dir.path().join(FILES_FOLDER);
        fs::create_dir(&files).unwrap();
        // nginx's workers give up root.
        for folder in [dir.path(), &files] {
            fs::set_permissions(folder, Permissions::from_mode(0o777)).unwrap();
        }

        let port = free_port();
        let child = make_command(dir.path(), port).spawn().expect("a peer is missing; benches/run installs it");
        let peer = Self { url: format!("http://127.0.0.1:{port}"), pid: child.id() as i32, child, dir };

        let probe = request("OPTIONS", &format!("{}/files", peer.url));
        eventually("the peer answers", || probe.try_send().is_ok());
        peer
    }

    /// Opens a new connection to the peer.
    pub fn connect(&self) -> Connection {
        Connection::to(&self.url)
    }

    /// Returns where @tus/server creates uploads.
    pub fn tus_endpoint(&self) -> TusEndpoint {
        TusEndpoint { url: format!("{}/files", self.url), token: None }
    }

    /// Returns where the peer keeps the uploaded file of this name.
    pub fn path_of(&self, name: &str) -> PathBuf {
        self.dir.path().join(FILES_FOLDER).join(name)
    }

    /// Puts the uploaded file of this name on the disk, as a vault does before it answers and a peer does not.
    pub fn sync(&self, name: &str) {
        let path = self.path_of(name);
        sync_file(&File::open(&path).unwrap(), &path).unwrap();
    }

    /// Measures `work`, which returns how many units it has done, and then stops the peer.
    pub fn measure(self, work: impl FnOnce(&Self) -> f64) -> Sample {
        sample(self.pid, || work(&self))
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        _ = self.child.wait();
        keep_if_crowded(&mut self.dir);
    }
}

fn free_port() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.local_addr().unwrap().port()
}
