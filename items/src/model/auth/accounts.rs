//! The sign-in side of User items.

use chunkvault_wire::text::excerpt;
use rusqlite::{OptionalExtension, params};

use super::passwords::{canonical, check_length};
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::model::access::Actor;
use crate::model::session::Session;
use crate::model::{Item, Seq, USER};

/// Each costs an Argon2 run before the change can go on.
const MAX_PASSWORDS_IN_A_CHANGE: usize = 200;

pub struct Account {
    pub user: Seq,
    pub password_hash: Option<String>,
}

pub fn login_key(login: &str) -> String {
    login.trim().to_lowercase()
}

/// Whether the User is an admin who may sign in.
pub fn is_active_admin(user: &Item) -> bool {
    user.is(USER) && user.flag("is_admin") == Some(true) && user.flag("logon_enabled") != Some(false)
}

impl Session<'_> {
    pub fn account(&self, login: &str) -> Result<Option<Account>> {
        let mut query = self.db.sql.prepare_cached("SELECT user, password_hash FROM accounts WHERE login = ?1")?;
        let account = |row: &rusqlite::Row<'_>| Ok(Account { user: row.get(0)?, password_hash: row.get(1)? });
        Ok(query.query_row([login_key(login)], account).optional()?)
    }

    /// None unless it is a user who may sign in.
    pub fn actor_of(&self, seq: Seq) -> Result<Option<Actor>> {
        let Some(password_version) = self.column("SELECT password_version FROM accounts WHERE user = ?1", [seq])?.pop()
        else {
            return Ok(None);
        };
        let user = self.load(seq)?;
        // It starts from the Vaults, since anyone can make any number of links to a user.
        let served = "SELECT v.id FROM items v CROSS JOIN links k ON k.item = v.seq AND k.name = 'service_user' \
                      WHERE +k.target = ?1 AND v.type = 'Vault'";
        let actor = Actor {
            seq,
            login: user.text("login_name").unwrap_or_default(),
            is_admin: user.flag("is_admin") == Some(true),
            password_version,
            uses_api_key: false,
            key_expires_unix: None,
            vaults: self.column::<String>(served, [seq])?.iter().filter_map(|id| id.parse().ok()).collect(),
            id: user.id.clone(),
        };
        Ok(Some(actor).filter(|_| user.flag("logon_enabled") != Some(false)))
    }

    pub fn update_account(&self, user: &Item, password: Option<String>) -> Result<()> {
        let Some(login) = user.text("login_name").filter(|login| !login.trim().is_empty()) else {
            return bad_request("a User needs a login_name");
        };
        if self.account(&login)?.is_some_and(|account| account.user != user.seq) {
            return conflict(format!("the login_name {} is taken", excerpt(&login)));
        }
        let upsert = "INSERT INTO accounts (user, login) VALUES (?1, ?2) ON CONFLICT (user) DO UPDATE SET login = ?2";
        self.execute(upsert, params![user.seq, login_key(&login)])?;
        match password {
            Some(password) => self.set_password(user, &password),
            None => Ok(()),
        }
    }

    fn set_password(&self, user: &Item, password: &str) -> Result<()> {
        // Whoever holds the key could sign in with that password after the key has ended.
        if self.who.actor.uses_api_key {
            return forbidden("an API key cannot set a password; sign in with your own password");
        }
        check_length(password, self.context.min_password_length)?;
        let password = canonical(password);
        let hash = self.password_hashes.get(&password);
        self.unhashed_passwords.borrow_mut().extend(hash.is_none().then_some(password));
        let update = "UPDATE accounts SET password_hash = ?2, password_version = password_version + 1 WHERE user = ?1";
        self.execute(update, params![user.seq, hash]).map(drop)
    }

    pub fn require_hashed_passwords(&self) -> Result<()> {
        let unhashed = self.unhashed_passwords.take();
        match unhashed.len() {
            0 => Ok(()),
            1..=MAX_PASSWORDS_IN_A_CHANGE => Err(ItemError::Unhashed(unhashed)),
            _ => Err(ItemError::TooLarge(format!("one change sets at most {MAX_PASSWORDS_IN_A_CHANGE} passwords"))),
        }
    }

    pub fn require_an_admin(&self) -> Result<()> {
        let query = "SELECT seq FROM items WHERE type = 'User' AND CAST(props ->> '$.is_admin' AS TEXT) IN ('1', 'true') \
                     AND IFNULL(CAST(props ->> '$.logon_enabled' AS TEXT), '1') IN ('1', 'true') LIMIT 1";
        match self.column::<Seq>(query, [])?.is_empty() {
            true => conflict("that would leave no admin who can sign in"),
            false => Ok(()),
        }
    }
}
