//! The sign-in side of User items: their logins and passwords, and the rule that an admin must remain.

use chunkvault_wire::text::excerpt;

use super::authority::Actor;
use super::passwords::{canonical, check_length, login_key};
use super::session::Session;
use crate::error::{ItemError, Result, bad_request, conflict, forbidden};
use crate::item::names::USER;
use crate::item::{Item, Seq};

/// Each password costs an Argon2 run before its change can go on.
const MAX_PASSWORDS_IN_A_CHANGE: usize = 200;

/// Whether the item is a User who is an admin and may sign in.
pub fn is_active_admin(user: &Item) -> bool {
    user.is(USER) && is_admin(user) && may_sign_in(user)
}

fn is_admin(user: &Item) -> bool {
    user.flag("is_admin") == Some(true)
}

fn may_sign_in(user: &Item) -> bool {
    user.flag("logon_enabled") != Some(false)
}

impl Session<'_> {
    /// Returns who a User is once they have signed in, or none unless the item is a User who may sign in.
    pub(super) fn actor_of(&self, seq: Seq) -> Result<Option<Actor>> {
        let Some(password_version) = self.db.password_version(seq)? else { return Ok(None) };
        let user = self.load(seq)?;
        let vaults = self.db.vaults_served_by(seq)?;
        if !may_sign_in(&user) {
            return Ok(None);
        }

        Ok(Some(Actor {
            seq,
            id: user.id.clone(),
            login: user.text("login_name").unwrap_or_default(),
            is_admin: is_admin(&user),
            password_version,
            uses_api_key: false,
            key_expires_unix: None,
            quota_bytes: self.quota_of(&user),
            vaults,
        }))
    }

    /// Brings the account of a User that has just been stored up to date with its `login_name`, and sets the password.
    pub(super) fn update_account(&self, user: &Item, password: Option<&str>) -> Result<()> {
        let login = user.text("login_name").unwrap_or_default();
        let key = login_key(&login);
        if key.is_empty() {
            return bad_request("a User needs a login_name");
        }
        if self.db.account(&key)?.is_some_and(|account| account.user != user.seq) {
            return conflict(format!("the login_name {} is taken", excerpt(&login)));
        }

        self.db.set_login(user.seq, &key)?;
        // Otherwise a refresh token would work again once its user may sign in again.
        if !may_sign_in(user) {
            self.db.trim_grants(user.seq, 0)?;
        }
        if let Some(password) = password {
            self.set_password(user, password)?;
        }
        Ok(())
    }

    fn set_password(&self, user: &Item, password: &str) -> Result<()> {
        // Whoever holds the key could sign in with that password after the key has ended.
        if self.who.actor.uses_api_key {
            return forbidden("an API key cannot set a password; sign in with your own password");
        }
        check_length(password, self.context.min_password_length)?;

        let password = canonical(password);
        let hash = self.password_hashes.get(&password);
        // Without the hash the change goes on, so that one run finds all of its passwords. That run is then undone.
        if hash.is_none() {
            self.unhashed_passwords.borrow_mut().push(password);
        }
        self.db.set_password_hash(user.seq, hash.map(String::as_str))
    }

    /// Fails with [`ItemError::Unhashed`] if this run has set passwords whose hashes it did not have.
    pub(super) fn require_hashed_passwords(&self) -> Result<()> {
        let unhashed = self.unhashed_passwords.take();
        match unhashed.len() {
            0 => Ok(()),
            1..=MAX_PASSWORDS_IN_A_CHANGE => Err(ItemError::Unhashed(unhashed)),
            _ => Err(ItemError::TooLarge(format!("one change sets at most {MAX_PASSWORDS_IN_A_CHANGE} passwords"))),
        }
    }

    /// Fails if the change so far has left no admin who can sign in.
    pub(super) fn require_an_admin(&self) -> Result<()> {
        if !self.db.has_active_admin()? {
            return conflict("that would leave no admin who can sign in");
        }
        Ok(())
    }
}
