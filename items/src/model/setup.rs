//! What a new item database starts with, and what each start brings up to date.

use std::path::{Path, PathBuf};

use anyhow::Context as _;
use chunkvault_base::VAULT_SERVER_PATH;
use chunkvault_base::credentials::{generated_password, md5_hex};
use chunkvault_storage::{blocking, durable};

use super::authority::OWN_AUTHORITY;
use super::draft::{Action, Draft, Field};
use super::passwords::{check_length, login_key};
use super::runner::SessionRunner;
use super::session::Session;
use super::sign_in::Authenticator;
use crate::error::Result;
use crate::item::names::{USER, VARIABLE, VAULT};
use crate::settings::ItemsSettings;

/// The Variables from which clients read the server's version. A major version above 9 makes .NET clients use
/// transactions.
const VERSION: [(&str, &str); 4] =
    [("VersionMajor", "14"), ("VersionMinor", "0"), ("VersionServiceUpdate", "0"), ("VersionBuild", "0")];
const ADMIN_LOGIN: &str = "admin";
const SERVICE_LOGIN: &str = "vault";

/// The setting that is present once the database has been set up.
const SET_UP_SETTING: &str = "set_up";
/// The setting with the `--database` of the last start.
const DATABASE_SETTING: &str = "database";
/// The setting with the URL that the last start would have given the stock vault.
const VAULT_URL_SETTING: &str = "vault_url";

/// What this start writes into the database. A password that is none stays as it is.
struct Plan {
    vault_url: String,
    admin_password: Option<String>,
    /// Whether that holds even if the database has been set up.
    resets_admin_password: bool,
    service_password: Option<String>,
}

/// Returns the file in a data folder to which a generated admin password is written.
pub fn admin_password_path(data: &Path) -> PathBuf {
    data.join("admin-password")
}

/// Returns the `--database` of the last start. Format 1 did not record it.
pub async fn recorded_database(sessions: &SessionRunner) -> Result<Option<String>> {
    let name = sessions.read(&OWN_AUTHORITY, |session| session.db.setting(DATABASE_SETTING)).await?;
    Ok(name.map(|name| String::from_utf8_lossy(&name).into_owned()))
}

/// Whether the database has any File.
pub async fn has_files(sessions: &SessionRunner) -> Result<bool> {
    sessions.read(&OWN_AUTHORITY, |session| session.db.has_files()).await
}

/// Whether any start has got as far as to fill the database.
pub async fn is_set_up(sessions: &SessionRunner) -> Result<bool> {
    Ok(sessions.read(&OWN_AUTHORITY, |session| session.db.setting(SET_UP_SETTING)).await?.is_some())
}

/// Fills a new database, or brings an old one up to date with the settings. Returns the admin's password if this call
/// has generated it.
pub async fn set_up(
    sessions: &SessionRunner,
    authenticator: &Authenticator,
    settings: &ItemsSettings,
) -> anyhow::Result<Option<String>> {
    let is_new = !is_set_up(sessions).await?;

    let mut chosen = None;
    let mut generated = None;
    if is_new || settings.resets_admin_password {
        match &settings.admin_password {
            Some(password) => chosen = Some(password.clone()),
            None => generated = Some(generate_admin_password(sessions, &settings.data).await?),
        }
    }

    // Setting it again would end the tokens that other nodes hold.
    let mut service_password = settings.service_password.clone();
    if let Some(password) = &service_password
        && !is_new
        && authenticator.check_password(SERVICE_LOGIN, password).await.is_ok()
    {
        service_password = None;
    }

    if let Some(password) = &chosen {
        check_length(password, settings.min_password_length).context("CHUNKVAULT_ADMIN_PASSWORD is refused")?;
    }
    if let Some(password) = &service_password {
        check_length(password, settings.min_password_length).context("CHUNKVAULT_SERVICE_PASSWORD is refused")?;
    }

    let plan = Plan {
        vault_url: format!("{}{VAULT_SERVER_PATH}", sessions.context.public_url),
        admin_password: chosen.or(generated.clone()),
        resets_admin_password: settings.resets_admin_password,
        service_password,
    };
    let written = sessions.write(&OWN_AUTHORITY, move |session| session.set_up(&plan)).await;
    let has_set_admin_password = written.context("cannot set up the item database")?;
    if generated.is_some() && !has_set_admin_password {
        let path = admin_password_path(&settings.data);
        blocking(move || durable::remove(&path)).await?;
        return Ok(None);
    }
    Ok(generated)
}

/// Makes a password and writes it to its file. It is on disk before it is in force, so that no crash can lock the
/// operator out.
async fn generate_admin_password(sessions: &SessionRunner, data: &Path) -> anyhow::Result<String> {
    let password = generated_password(sessions.context.environment.random());
    let path = admin_password_path(data);
    let line = format!("{password}\n");
    blocking(move || durable::write_private(&path, line.as_bytes())).await?;
    Ok(password)
}

impl Session<'_> {
    /// Returns whether it has set the admin's password. Of several first starts at once, only one does.
    fn set_up(&self, plan: &Plan) -> Result<bool> {
        let is_new = self.db.setting(SET_UP_SETTING)?.is_none();
        let is_first_with_identities = self.db.world()?.is_none();
        self.set_up_identities()?;
        self.set_up_stock_vault(&plan.vault_url)?;
        self.db.set_setting(DATABASE_SETTING, self.context.database.as_bytes())?;

        let admin_password = plan.admin_password.as_ref().filter(|_| is_new || plan.resets_admin_password);
        if let Some(password) = admin_password {
            let admin = self
                .user_draft(ADMIN_LOGIN, password)?
                .with("is_admin", Field::Value(true.into()))
                .with("logon_enabled", Field::Value(true.into()));
            self.apply(USER, &admin, Action::Merge, None)?;
        }

        if is_first_with_identities {
            self.name_admin()?;
        }

        if is_new {
            for (name, value) in VERSION {
                let variable = Draft::default().with("name", text(name)).with("value", text(value));
                self.apply(VARIABLE, &variable, Action::Add, None)?;
            }
            self.db.set_setting(SET_UP_SETTING, b"1")?;
        }

        if let Some(password) = &plan.service_password {
            let service_user = self.user_draft(SERVICE_LOGIN, password)?;
            let vault = self.stock_vault_draft().with("service_user", Field::Item(service_user));
            self.apply(VAULT, &vault, Action::Edit, None)?;
        }
        Ok(admin_password.is_some())
    }

    /// Gives the admin the names that clients expect every user to have. Whatever is stored stays as it is.
    fn name_admin(&self) -> Result<()> {
        let Some(account) = self.db.account(ADMIN_LOGIN)? else { return Ok(()) };
        let mut admin = self.load(account.user)?;
        for (property, name) in [("first_name", "Vault"), ("last_name", "Admin")] {
            admin.props.entry(property).or_insert(name.into());
        }
        self.db.update_item(&admin)
    }

    /// Adds the stock vault if it is missing. Its URL follows `--public-url` until an admin sets another.
    fn set_up_stock_vault(&self, vault_url: &str) -> Result<()> {
        let mut draft = self.stock_vault_draft();
        match self.db.item_by_id(&self.context.vault.to_string())? {
            None => draft = draft.with("name", text("Default")).with("vault_url", text(vault_url)),
            Some(vault) => {
                let current_url = vault.text("vault_url").map(String::into_bytes);
                if current_url == self.db.setting(VAULT_URL_SETTING)? {
                    draft = draft.with("vault_url", text(vault_url));
                }
            }
        }
        self.apply(VAULT, &draft, Action::Merge, None)?;
        self.db.set_setting(VAULT_URL_SETTING, vault_url.as_bytes())
    }

    fn stock_vault_draft(&self) -> Draft {
        Draft { id: Some(self.context.vault.to_string()), ..Draft::default() }
    }

    /// Returns a draft that gives the user with this login a password, and adds the user if there is none.
    fn user_draft(&self, login: &str, password: &str) -> Result<Draft> {
        let mut draft = Draft::default();
        if let Some(account) = self.db.account(&login_key(login))? {
            draft.id = Some(self.load(account.user)?.id);
        }
        // It goes as its MD5, so that a password of 32 hex digits is not taken for one.
        Ok(draft.with("login_name", text(login)).with("password", text(&md5_hex(password))))
    }
}

fn text(value: &str) -> Field {
    Field::Value(value.into())
}
