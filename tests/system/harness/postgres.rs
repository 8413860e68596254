//! PostgreSQL for the tests: a database on the server of `.ci/postgres`, or a server that a test may kill.

use std::collections::BTreeMap;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Output, Server, eventually, new_id};

/// PostgreSQL does not run as root.
const NOBODY: u32 = 65534;

/// Runs SQL, and returns the rows with `|` between their columns.
#[track_caller]
pub fn psql(url: &str, sql: &str) -> String {
    try_psql(url, sql).ok().trim().into()
}

fn try_psql(url: &str, sql: &str) -> Output {
    let mut psql = Command::new(program("psql"));
    psql.env("PGOPTIONS", "-c search_path=chunkvault");
    Output::of(psql.args(["--no-psqlrc", "--quiet", "--no-align", "--tuples-only", "--command", sql, url]))
}

/// Debian keeps the server's programs off the PATH.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}

/// A database of its own on the server of `.ci/postgres`.
pub struct SuiteDatabase {
    server: String,
    name: String,
}

impl SuiteDatabase {
    /// None unless the suite is running on PostgreSQL.
    pub fn create() -> Option<Self> {
        let database =
            Self { server: std::env::var("POSTGRES_URL").ok()?, name: format!("t{}", new_id().to_lowercase()) };
        psql(&format!("{}/postgres", database.server), &format!("CREATE DATABASE {}", database.name));
        Some(database)
    }

    pub fn url(&self) -> String {
        format!("{}/{}", self.server, self.name)
    }
}

impl Drop for SuiteDatabase {
    fn drop(&mut self) {
        try_psql(&format!("{}/postgres", self.server), &format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}

/// A server of a test's own, on loopback.
pub struct Postgres {
    pub dir: TempDir,
    pub port: u16,
    /// Each is `name=value`.
    pub settings: Vec<String>,
    child: Option<Child>,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(settings: &[&str]) -> Self {
        Self::without_data(settings).initialised()
    }

    /// A server as the official image makes one of its variables. It takes the usual port on every address, so it is for
    /// a network namespace.
    pub fn as_in_image(variables: &BTreeMap<String, String>) -> Self {
        let mut postgres = Self::without_data(&["listen_addresses=*"]);
        postgres.port = 5432;
        let postgres = postgres.initialised();
        let rules = "host all all 127.0.0.1/32 trust\nhost all all all scram-sha-256\n";
        std::fs::write(postgres.data().join("pg_hba.conf"), rules).unwrap();
        postgres.sql("SELECT pg_reload_conf()");
        postgres
            .sql(&format!("ALTER USER {} PASSWORD '{}'", variables["POSTGRES_USER"], variables["POSTGRES_PASSWORD"]));
        postgres.sql(&format!("CREATE DATABASE {}", variables["POSTGRES_DB"]));
        postgres
    }

    fn initialised(mut self) -> Self {
        let options = ["--username=vault", "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8", "--no-sync"];
        Output::of(self.command("initdb").args(options)).ok();
        self.restart();
        self
    }

    /// A replica that has all of this server's data so far, and will get no more. It is running, and takes no writes.
    pub fn lagging_replica(&self) -> Self {
        let mut replica = Self::without_data(&[]);
        Output::of(replica.command("pg_basebackup").args(["--checkpoint=fast", "--no-sync", "-d", &self.url()])).ok();
        std::fs::write(replica.data().join("standby.signal"), "").unwrap();
        replica.restart();
        replica
    }

    pub fn promote(&self) {
        assert_eq!(psql(&self.url(), "SELECT pg_promote()"), "t");
    }

    fn without_data(settings: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        give_away(dir.path());
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        Self { dir, port, settings: settings.iter().map(ToString::to_string).collect(), child: None }
    }

    pub fn data(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(self.dir.path()).arg("-D").arg(self.data());
        if rustix::process::getuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Starts the server, after killing it if it runs.
    pub fn restart(&mut self) {
        self.kill();
        let mut command = self.command("postgres");
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "-k"]).arg(self.dir.path());
        command.args(self.settings.iter().flat_map(|setting| ["-c", setting]));
        let log = std::fs::File::options().append(true).create(true).open(self.dir.path().join("log")).unwrap();
        command.stdout(Stdio::null()).stderr(log);

        eventually("PostgreSQL starts", || {
            // It gives up while a process of its last run is left, or another test's connection has the port.
            if self.child.as_mut().is_none_or(|child| child.try_wait().unwrap().is_some()) {
                self.child = Some(command.spawn().unwrap());
            }
            Output::of(Command::new(program("pg_isready")).args(["-d", &self.url()])).code == 0
        });
    }

    /// Sends a signal to the server and to each process that it has started.
    pub fn signal(&self, signal: Signal) {
        let Some(parent) = self.parent() else { return };
        // While it is stopped, it neither starts another nor lets the id of one be used again.
        _ = kill_process(parent, Signal::STOP);
        let children = std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", self.pid())).unwrap_or_default();
        for id in children.split_whitespace() {
            _ = kill_process(Pid::from_raw(id.parse().unwrap()).unwrap(), signal);
        }
        _ = kill_process(parent, signal);
    }

    /// As `kill -9`.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        if let Some(mut child) = self.child.take() {
            child.wait().unwrap();
        }
    }

    pub fn pid(&self) -> i32 {
        self.parent().unwrap().as_raw_pid()
    }

    fn parent(&self) -> Option<Pid> {
        self.child.as_ref().map(Pid::from_child)
    }

    pub fn url(&self) -> String {
        format!("postgres://vault@127.0.0.1:{}/postgres", self.port)
    }

    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        psql(&self.url(), sql)
    }

    /// Replaces the tables with what `pg_dump` makes of them.
    pub fn dump_and_restore(&self) {
        let dump = self.dir.path().join("dump.sql");
        Output::of(Command::new(program("pg_dump")).args(["--clean", "--dbname", &self.url(), "--file"]).arg(&dump))
            .ok();
        self.run_script(&dump);
    }

    /// Runs a file of SQL, as a dump is restored.
    pub fn run_script(&self, file: &Path) {
        let options = ["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--dbname", &self.url(), "--file"];
        Output::of(Command::new(program("psql")).args(options).arg(file)).ok();
    }
}

impl Drop for Postgres {
    /// This way of stopping gives the shared memory back.
    fn drop(&mut self) {
        self.signal(Signal::CONT);
        if let Some(mut child) = self.child.take() {
            _ = kill_process(Pid::from_child(&child), Signal::QUIT);
            _ = child.wait();
        }
    }
}

/// Makes a file or a folder the server's own.
pub fn give_away(path: &Path) {
    if rustix::process::getuid().is_root() {
        std::os::unix::fs::chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

impl Server {
    /// Has the items kept in this database, whatever the suite is running on.
    pub fn on_postgres(mut self, url: &str) -> Self {
        self.flags.extend(["--item-database".into(), url.into()]);
        self.on_sqlite()
    }

    /// Has them kept in SQLite, for a test that is about its file.
    pub fn on_sqlite(mut self) -> Self {
        self.suite_database = None;
        self
    }

    /// The database that the suite gives this server. One that starts on a fixture or a backup keeps the file that it has.
    pub(super) fn suite_url(&self) -> Option<String> {
        let has_other_items =
            self.flags.contains(&"--item-server".into()) || self.data.join("items/items.sqlite").exists();
        self.suite_database.as_ref().filter(|_| !has_other_items).map(SuiteDatabase::url)
    }
}
