//! What a new item database starts with, and what each start brings up to date.

use std::path::{Path, PathBuf};

use anyhow::Context as _;
use chunkvault_base::VAULT_SERVER_PATH;
use chunkvault_base::credentials::{generated_password, md5_hex};
use chunkvault_storage::{blocking, durable};
use rusqlite::params;

use super::access::OWN_AUTHORITY;
use super::auth::passwords::check_length;
use super::draft::{Action, Draft, Field};
use super::session::Session;
use crate::error::Result;
use crate::model::{USER, VAULT};
use crate::{Items, ItemsSettings};

/// A major version above 9 makes .NET clients use transactions.
const VERSION: [(&str, &str); 4] =
    [("VersionMajor", "14"), ("VersionMinor", "0"), ("VersionServiceUpdate", "0"), ("VersionBuild", "0")];
const SERVICE_LOGIN: &str = "vault";

pub fn admin_password_path(data: &Path) -> PathBuf {
    data.join("admin-password")
}

fn text(value: &str) -> Field {
    Field::Value(value.into())
}

impl Session<'_> {
    pub(super) fn setting(&self, name: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.column("SELECT value FROM settings WHERE name = ?1", [name])?.pop())
    }

    fn set_setting(&self, name: &str, value: &[u8]) -> Result<()> {
        self.execute("REPLACE INTO settings (name, value) VALUES (?1, ?2)", params![name, value]).map(drop)
    }

    fn set_up(&self, vault_url: &str, admin_password: Option<&str>, service_password: Option<&str>) -> Result<()> {
        let vault_id = self.context.vault.to_string();
        let mut vault = Draft { id: Some(vault_id.clone()), ..Draft::default() };
        match self.load_by_id(&vault_id)? {
            None => vault = vault.with("name", text("Default")).with("vault_url", text(vault_url)),
            // It follows --public-url until an admin sets another.
            Some(stock) if stock.text("vault_url").map(String::into_bytes) == self.setting("vault_url")? => {
                vault = vault.with("vault_url", text(vault_url));
            }
            Some(_) => {}
        }
        self.apply(VAULT, &vault, Action::Merge, None)?;
        self.set_setting("vault_url", vault_url.as_bytes())?;
        self.set_setting("database", self.context.database.as_bytes())?;
        let user = |login: &str, password: &str| {
            let id = self.account(login)?.map(|account| self.load(account.user)).transpose()?.map(|user| user.id);
            Result::<_>::Ok(
                Draft { id, ..Draft::default() }
                    .with("login_name", text(login))
                    .with("password", text(&md5_hex(password))),
            )
        };
        if let Some(password) = admin_password {
            let admin = ["is_admin", "logon_enabled"]
                .iter()
                .fold(user("admin", password)?, |admin, flag| admin.with(flag, Field::Value(true.into())));
            self.apply(USER, &admin, Action::Merge, None)?;
        }
        if self.setting("set_up")?.is_none() {
            for (name, value) in VERSION {
                self.apply(
                    "Variable",
                    &Draft::default().with("name", text(name)).with("value", text(value)),
                    Action::Add,
                    None,
                )?;
            }
            self.set_setting("set_up", b"1")?;
        }
        if let Some(password) = service_password {
            let service = user(SERVICE_LOGIN, password)?;
            let link = Draft { id: Some(vault_id), ..Draft::default() }.with("service_user", Field::Item(service));
            self.apply(VAULT, &link, Action::Edit, None)?;
        }
        Ok(())
    }
}

impl Items {
    /// The `--database` of the last start. Format 1 did not record it.
    pub async fn recorded_database(&self) -> anyhow::Result<Option<String>> {
        let name = self.read(&OWN_AUTHORITY, |session| session.setting("database")).await?;
        Ok(name.map(|name| String::from_utf8_lossy(&name).into_owned()))
    }

    pub async fn has_files(&self) -> anyhow::Result<bool> {
        let any =
            |session: &Session<'_>| session.column::<i64>("SELECT seq FROM items WHERE type = 'File' LIMIT 1", []);
        Ok(!self.read(&OWN_AUTHORITY, any).await?.is_empty())
    }

    /// Returns the admin's password if it was generated just now.
    pub async fn set_up(&self, settings: &ItemsSettings) -> anyhow::Result<Option<String>> {
        let who = OWN_AUTHORITY.clone();
        let is_new = self.read(&who, |session| session.setting("set_up")).await?.is_none();
        let sets_admin = is_new || settings.resets_admin_password;
        let generated = (sets_admin && settings.admin_password.is_none())
            .then(|| generated_password(self.context.environment.random()));
        // On disk before it is in force, so that no crash can lock the operator out.
        if let Some(password) = generated.clone() {
            let path = admin_password_path(&settings.data);
            blocking(move || durable::write_private(&path, format!("{password}\n").as_bytes())).await?;
        }
        let admin_password = generated.clone().or(settings.admin_password.clone()).filter(|_| sets_admin);
        // Setting it again would end the tokens that other nodes hold.
        let mut service_password = settings.service_password.clone();
        if let Some(password) = &service_password
            && !is_new
            && self.check_password(SERVICE_LOGIN, password).await.is_ok()
        {
            service_password = None;
        }
        let chosen = settings.admin_password.as_ref().filter(|_| sets_admin);
        for (variable, password) in [("ADMIN", chosen), ("SERVICE", service_password.as_ref())] {
            if let Some(password) = password {
                check_length(password, settings.min_password_length)
                    .with_context(|| format!("CHUNKVAULT_{variable}_PASSWORD is refused"))?;
            }
        }
        let vault_url = format!("{}{VAULT_SERVER_PATH}", self.context.public_url);
        let work = move |session: &Session<'_>| {
            session.set_up(&vault_url, admin_password.as_deref(), service_password.as_deref())
        };
        self.write(&who, work).await.context("cannot set up the item database")?;
        Ok(generated)
    }
}
