//! nginx as the balancer of three nodes.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Server, eventually, request};

pub struct Nginx {
    pub url: String,
    child: Child,
    _dir: TempDir,
}

impl Nginx {
    /// Runs `deploy/nginx.conf` with only its addresses changed.
    pub fn before(nodes: &[Server]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let mut configuration = include_str!("../../../deploy/nginx.conf")
            .replace("listen 8080", &format!("listen {address}"))
            .replace("/tmp/", &format!("{}/", dir.path().display()));
        for (index, node) in nodes.iter().enumerate() {
            configuration =
                configuration.replace(&format!("node{}:8080", index + 1), node.url.trim_start_matches("http://"));
        }
        let path = dir.path().join("nginx.conf");
        std::fs::write(&path, configuration).unwrap();

        let mut command = Command::new("nginx");
        command.args(["-g", "daemon off;", "-e", "stderr", "-c"]).arg(path).stdout(Stdio::null()).stderr(Stdio::null());
        let nginx = Self {
            url: format!("http://{address}"),
            child: command.spawn().expect("nginx is not installed"),
            _dir: dir,
        };
        eventually("nginx answers", || request("GET", &format!("{}/healthz", nginx.url)).try_send().is_ok());
        nginx
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        // A kill would leave its workers behind.
        _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        _ = self.child.wait();
    }
}
