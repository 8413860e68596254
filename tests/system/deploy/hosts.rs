//! Hosts of a test's own: each a network namespace on one private bridge, with no way out.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::harness::*;

fn ip(arguments: &str) {
    Output::of(Command::new("ip").args(arguments.split(' '))).ok();
}

pub struct Network {
    /// What the names of its namespaces start with.
    prefix: String,
    hosts: Vec<String>,
    running: Vec<(String, Child)>,
    pub dir: tempfile::TempDir,
}

/// One process, as a container runtime or systemd would start it. It sees `/usr`, the built binary in
/// `/usr/local/bin`, and its mounts.
#[derive(Clone, Default)]
pub struct Service {
    pub command: Vec<String>,
    pub variables: BTreeMap<String, String>,
    pub user: u32,
    pub has_read_only_root: bool,
    /// Where it gets an empty folder of its own.
    pub volumes: Vec<String>,
    /// Files that it can read: their real paths, and where it sees them.
    pub files: Vec<(PathBuf, String)>,
}

impl Network {
    pub fn of(hosts: &[&str]) -> Self {
        let prefix = format!("chunkvault-{}", &new_id()[..8]);
        let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
        let network = Self { prefix: prefix.clone(), hosts, running: Vec::new(), dir: tempfile::tempdir().unwrap() };
        ip(&format!("netns add {prefix}"));
        ip(&format!("-n {prefix} link add name bridge0 up type bridge"));
        let mut names = "127.0.0.1 localhost\n".to_string();
        for (index, host) in network.hosts.iter().enumerate() {
            let (namespace, address) = (network.namespace(host), format!("172.18.0.{}", index + 2));
            ip(&format!("netns add {namespace}"));
            ip(&format!(
                "-n {prefix} link add name port{index} up master bridge0 type veth peer name eth0 netns {namespace}"
            ));
            ip(&format!("-n {namespace} address add {address}/24 dev eth0"));
            ip(&format!("-n {namespace} link set eth0 up"));
            ip(&format!("-n {namespace} link set lo up"));
            names += &format!("{address} {host}\n");
        }
        std::fs::write(network.dir.path().join("hosts"), names).unwrap();
        network
    }

    fn namespace(&self, host: &str) -> String {
        format!("{}-{host}", self.prefix)
    }

    pub fn address_of(&self, host: &str) -> String {
        format!("172.18.0.{}", self.hosts.iter().position(|known| known == host).unwrap() + 2)
    }

    /// Runs `work` on a thread whose sockets and child processes are on that host.
    pub fn on<T: Send>(&self, host: &str, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(Path::new("/run/netns").join(self.namespace(host))).unwrap();
        let enter_and_work = || {
            let kind = Some(rustix::thread::LinkNameSpaceType::Network);
            rustix::thread::move_into_link_name_space(namespace.as_fd(), kind).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_work).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// The real path of a service's volume.
    pub fn volume(&self, host: &str, mount_point: &str) -> PathBuf {
        self.dir.path().join(format!("{host}{}", mount_point.replace('/', "-")))
    }

    pub fn start(&mut self, host: &str, service: &Service) {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(host)]);
        command.args("bwrap --unshare-pid --die-with-parent --clearenv --chdir / --dev /dev --proc /proc".split(' '));
        command.args("--ro-bind /usr /usr --tmpfs /usr/local/bin --perms 1777 --dir /tmp".split(' '));
        for folder in ["bin", "sbin", "lib", "lib64"] {
            command.args(["--symlink", &format!("usr/{folder}"), &format!("/{folder}")]);
        }
        let always = [
            (env!("CARGO_BIN_EXE_chunkvault").into(), "/usr/local/bin/chunkvault".into()),
            (self.dir.path().join("hosts"), "/etc/hosts".into()),
        ];
        // bwrap would make the folders above a mount for root alone.
        let make_folder_of = |command: &mut Command, inside: &str| {
            let folders: Vec<_> = Path::new(inside).ancestors().skip(1).collect();
            folders.into_iter().rev().skip(1).for_each(|folder| _ = command.arg("--dir").arg(folder));
        };
        for (real, inside) in always.iter().chain(&service.files) {
            make_folder_of(&mut command, inside);
            command.arg("--ro-bind").arg(real).arg(inside);
        }
        for mount_point in &service.volumes {
            let volume = self.volume(host, mount_point);
            std::fs::create_dir_all(&volume).unwrap();
            std::os::unix::fs::chown(&volume, Some(service.user), Some(service.user)).unwrap();
            make_folder_of(&mut command, mount_point);
            command.arg("--bind").arg(volume).arg(mount_point);
        }
        if service.has_read_only_root {
            command.args(["--remount-ro", "/"]);
        }
        command.args(["--setenv", "PATH", "/usr/local/bin:/usr/sbin:/usr/bin"]);
        for (name, value) in &service.variables {
            command.args(["--setenv", name, value]);
        }
        let user = service.user.to_string();
        command.args(["setpriv", "--clear-groups", "--pdeathsig", "keep", "--reuid", &user, "--regid", &user]);
        let log = File::create(self.dir.path().join(format!("{host}.log"))).unwrap();
        command.args(&service.command).stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log);
        self.running.push((host.into(), command.spawn().expect("iproute2 is not installed")));
    }

    pub fn log(&self, host: &str) -> String {
        std::fs::read_to_string(self.dir.path().join(format!("{host}.log"))).unwrap_or_default()
    }

    #[track_caller]
    pub fn await_output(&mut self, host: &str, text: &str) {
        eventually(text, || {
            assert!(
                self.running.iter_mut().all(|(_, child)| child.try_wait().unwrap().is_none()),
                "a service has ended"
            );
            self.log(host).contains(text)
        });
    }

    /// Its process namespace ends with it, and so do its children.
    pub fn kill(&mut self, host: &str) {
        for (_, mut child) in self.running.extract_if(.., |(known, _)| known == host) {
            _ = child.kill();
            _ = child.wait();
        }
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        for host in self.hosts.clone() {
            self.kill(&host);
            if std::thread::panicking() {
                eprintln!("--- the log of {host}\n{}", self.log(&host));
            }
            _ = Command::new("ip").args(["netns", "delete", &self.namespace(&host)]).output();
        }
        _ = Command::new("ip").args(["netns", "delete", &self.prefix]).output();
    }
}
