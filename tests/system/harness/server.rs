//! The binary as a child process.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::json;
use tempfile::TempDir;

use super::{Api, Message, SuiteDatabase, eventually, files_under, pause};

pub const ADMIN_PASSWORD: &str = "correct horse";
pub const SERVICE_PASSWORD: &str = "battery staple";
pub const ADMIN_TOKEN: &str = "operator-token";

pub struct Server {
    pub dir: TempDir,
    pub data: PathBuf,
    pub flags: Vec<String>,
    pub variables: BTreeMap<String, String>,
    pub url: String,
    /// The one that cargo has built, unless a test has its own.
    pub program: PathBuf,
    /// A command that runs the server, such as `prlimit` with its options.
    pub wrapper: Vec<&'static str>,
    /// What the last start printed.
    pub greeting: String,
    /// Set by a test that leaves damage behind, or a server that cannot be checked.
    pub skips_final_check: bool,
    child: Option<Child>,
    /// Where its items are, if the suite is running on PostgreSQL.
    pub(super) suite_database: Option<SuiteDatabase>,
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { code: output.status.code().unwrap_or(-1), stdout: text(&output.stdout), stderr: text(&output.stderr) }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, 0, "{}{}", self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn fails(self, code: i32, text: &str) {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(self.code == code && all.contains(text), "exit {}, wanted {text:?}: {all}", self.code);
    }
}

impl Server {
    /// Not started yet.
    pub fn new(flags: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let secrets = [("ADMIN_PASSWORD", ADMIN_PASSWORD), ("ADMIN_TOKEN", ADMIN_TOKEN)];
        Self {
            suite_database: if flags.contains(&"--item-server") { None } else { SuiteDatabase::create() },
            data: dir.path().join("vault-data"),
            dir,
            flags: flags.iter().map(ToString::to_string).collect(),
            variables: secrets.map(|(name, value)| (format!("CHUNKVAULT_{name}"), value.into())).into(),
            url: String::new(),
            program: env!("CARGO_BIN_EXE_chunkvault").into(),
            wrapper: Vec::new(),
            greeting: String::new(),
            skips_final_check: false,
            child: None,
        }
    }

    pub fn start(flags: &[&str]) -> Self {
        Self::new(flags).started()
    }

    /// The built-in item server alone, with a service user for the stock vault.
    pub fn items_only() -> Self {
        let mut server = Self::new(&["--items-only"]).with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD).started();
        server.skips_final_check = true;
        server
    }

    /// A vault whose item server is the built-in one at `url`. Not started yet.
    pub fn behind(url: &str, flags: &[&str]) -> Self {
        let base = format!("{url}/Server");
        Self::new(&[&["--item-server", &base, "--service-user", "vault"], flags].concat())
            .with("CHUNKVAULT_SERVICE_PASSWORD", SERVICE_PASSWORD)
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.variables.insert(name.into(), value.into());
        self
    }

    pub fn started(mut self) -> Self {
        self.restart();
        self
    }

    /// The binary, with nothing from the test's own environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let line = [&self.wrapper[..], &[self.program.to_str().unwrap()], arguments].concat();
        let mut command = Command::new(line[0]);
        command
            .args(&line[1..])
            .env_clear()
            .env("HOME", self.dir.path())
            .envs(&self.variables)
            .current_dir(self.dir.path());
        command.envs(Some(("CHUNKVAULT_URL", &self.url)).filter(|_| !self.url.is_empty())).stdin(Stdio::null());
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        Output::of(&mut self.command(arguments))
    }

    /// Returns the log if the server refuses to start. It keeps its port from one start to the next.
    pub fn try_start(&mut self, failpoints: &str) -> Result<(), String> {
        self.kill();
        let address = self.url.split_once("://").map_or("127.0.0.1:0", |(_, address)| address);
        let (log, logged_bytes) =
            (std::fs::File::options().append(true).create(true).open(self.dir.path().join("log")), self.log().len());
        let mut command = self.command(&["serve", "--listen", address, "--data", self.data.to_str().unwrap()]);
        command.args(self.suite_url().into_iter().flat_map(|url| ["--item-database".into(), url]));
        command.args(&self.flags).envs(Some(("FAILPOINTS", failpoints)).filter(|_| !failpoints.is_empty()));
        let mut child = command.stdout(Stdio::piped()).stderr(log.unwrap()).spawn().unwrap();
        let lines: Vec<_> = BufReader::new(child.stdout.take().unwrap()).lines().take(2).map(Result::unwrap).collect();
        self.child = Some(child);
        let Some(first) = lines.first() else {
            assert!(!self.child.take().unwrap().wait().unwrap().success());
            return Err(self.log()[logged_bytes..].into());
        };
        (self.url, self.greeting) = (first.rsplit(' ').next().unwrap().into(), lines.join("\n"));
        Ok(())
    }

    pub fn restart_with(&mut self, failpoints: &str) {
        for attempts_left in (0..50).rev() {
            match self.try_start(failpoints) {
                Ok(()) => return,
                // Another test's connection has the port for a moment.
                Err(log) if attempts_left > 0 && log.contains("cannot listen") => pause(100),
                Err(log) => panic!("the server did not start: {log}"),
            }
        }
    }

    pub fn restart(&mut self) {
        self.restart_with("");
    }

    #[track_caller]
    pub fn refuses_to_start(&mut self, text: &str) {
        let log = self.try_start("").expect_err("the server started");
        assert!(log.contains(text), "no {text:?} in {log}");
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            _ = child.kill();
            child.wait().unwrap();
        }
    }

    pub fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(self.child.as_ref().unwrap())
    }

    pub fn terminate(&self) {
        rustix::process::kill_process(self.pid(), rustix::process::Signal::TERM).unwrap();
    }

    pub fn stop(&mut self) {
        self.terminate();
        assert!(self.child.take().unwrap().wait().unwrap().success());
    }

    #[track_caller]
    pub fn await_death(&mut self) {
        eventually("the failpoint kills the server", || self.child.as_mut().unwrap().try_wait().unwrap().is_some());
        self.child = None;
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.dir.path().join("log")).unwrap_or_default()
    }

    pub fn admin(&self) -> Api {
        Api::sign_in(&self.url, "admin", ADMIN_PASSWORD)
    }

    /// A call to an admin route.
    pub fn operate(&self, method: &str, path: &str) -> Message {
        super::request(method, &format!("{}/admin/{path}", self.url))
            .header("Authorization", format!("Bearer {ADMIN_TOKEN}"))
    }

    pub fn status(&self) -> serde_json::Value {
        self.operate("GET", "status").send().is(200).json()
    }

    /// The counts of a deep check.
    #[track_caller]
    pub fn findings(&self) -> serde_json::Value {
        self.operate("POST", "check").json_body(&json!({ "deep": true })).send().is(200).json()["counts"].take()
    }

    /// A copy of the item database, made while the server runs.
    pub fn back_up_items(&self) -> PathBuf {
        let copy = self.dir.path().join(super::new_id());
        if self.suite_url().is_some() {
            std::fs::write(&copy, self.operate("GET", "backup/items").send().is(200).body).unwrap();
            return copy;
        }
        let database = rusqlite::Connection::open(self.data.join("items/items.sqlite")).unwrap();
        database.execute("VACUUM INTO ?1", [copy.to_str()]).unwrap();
        copy
    }

    /// Starts again on an older item database.
    pub fn restore_items(&mut self, copy: &Path) {
        self.kill();
        if self.suite_url().is_some() {
            let older = self.dir.path().join(super::new_id());
            std::fs::create_dir_all(older.join("items")).unwrap();
            std::fs::copy(copy, older.join("items/items.sqlite")).unwrap();
            self.suite_database = SuiteDatabase::create();
            self.run(&["items", "copy", "--data", older.to_str().unwrap(), "--to", &self.suite_url().unwrap()]).ok();
            return self.restart();
        }
        std::fs::remove_dir_all(self.data.join("items")).unwrap();
        std::fs::create_dir(self.data.join("items")).unwrap();
        std::fs::copy(copy, self.data.join("items/items.sqlite")).unwrap();
        self.restart();
    }

    /// Runs a command as a user whom [`Api::add_user`] has made.
    pub fn run_as(&self, user: &str, arguments: &[&str]) -> Output {
        let mut command = self.command(arguments);
        command.env("CHUNKVAULT_USER", user).env("CHUNKVAULT_PASSWORD", "secret").env_remove("CHUNKVAULT_ADMIN_TOKEN");
        Output::of(&mut command)
    }

    /// Waits until the file is in the trash and its id is free.
    #[track_caller]
    pub fn await_trashed(&self, id: &str) {
        eventually("it is in the trash", || {
            !self.stored("trash", id).is_empty() && self.stored("manifests", id).is_empty()
        });
    }

    pub fn staged_files(&self) -> usize {
        files_under(self.data.join("staging")).len()
    }

    /// The file's paths under `files`, `manifests` or `trash` of a local store.
    pub fn stored(&self, folder: &str, id: &str) -> Vec<PathBuf> {
        let all = files_under(self.data.join("store/innovatorsolutions").join(folder));
        all.into_iter().filter(|path| path.to_str().unwrap().contains(id)).collect()
    }
}

impl Drop for Server {
    /// Each test ends with the check that `chunkvault check --deep` runs.
    fn drop(&mut self) {
        let checks = self.child.is_some() && !self.skips_final_check && !std::thread::panicking();
        let report = checks.then(|| self.operate("POST", "check").json_body(&json!({ "deep": true })).try_send());
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!(
                "--- the end of the log of {}\n{}",
                self.url,
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
            return;
        }
        assert!(!log.contains("panicked"), "{log}");
        if let Some(report) = report.map(|report| report.unwrap().is(200).json()) {
            assert!(["missing", "damaged", "no_bytes"].iter().all(|kind| report["counts"][kind].is_null()), "{report}");
        }
    }
}
