//! The item database of a run that is on PostgreSQL.

use std::process::Command;

use chunkvault_items::ItemsLocation;

/// A database of its own on the server of `.ci/postgres`, which is dropped with this value.
pub struct ScratchDatabase {
    server: String,
    name: String,
}

impl ScratchDatabase {
    /// Makes an empty one. Returns none unless the tests are running on PostgreSQL.
    pub fn create() -> Option<Self> {
        let server = std::env::var("POSTGRES_URL").ok()?;
        let database = Self { server, name: format!("life_{:x}", rand::random::<u64>()) };
        assert!(database.tell_server(&format!("CREATE DATABASE {}", database.name)));
        Some(database)
    }

    pub fn location(&self) -> ItemsLocation {
        let url = format!("{}/{}", self.server, self.name).parse().unwrap();
        ItemsLocation::Postgres { url, password: None }
    }

    /// Returns whether the statement has succeeded.
    fn tell_server(&self, statement: &str) -> bool {
        let url = format!("{}/postgres", self.server);
        let status = Command::new("psql").args(["--no-psqlrc", "--quiet", "--command", statement, &url]).status();
        status.is_ok_and(|status| status.success())
    }
}

impl Drop for ScratchDatabase {
    fn drop(&mut self) {
        self.tell_server(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}
