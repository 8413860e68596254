//! The calls about the caller: the root, their profile, and their API key.

use chunkvault_wire::adapters::Answer;
use chunkvault_wire::maximo::Record;
use serde_json::json;

use super::Maximo;
use crate::error::{Result, bad_request, not_implemented};

/// Maximo gives each user one key. It has this name among their others, which it leaves alone.
const KEY_NAME: &str = "Maximo";
const NEVER_EXPIRES: &str = "-1";

impl Maximo<'_> {
    pub(super) fn home(&self) -> Answer {
        let root = &self.request.root;
        let profile = self.form.link(&format!("{root}/whoami"));
        Answer::json(200, &json!({ self.form.about(): root, self.form.field("whoami"): profile }))
    }

    pub(super) fn profile(&self) -> Result<Answer> {
        let actor = &self.session.who.actor;
        let user = self.session.load(actor.seq)?;
        let profile = json!({
            self.form.about(): format!("{}/whoami", self.request.root),
            self.form.field("loginID"): actor.login,
            self.form.field("userName"): actor.login,
            self.form.field("personid"): actor.id,
            self.form.field("displayName"): user.keyed_name(),
        });
        Ok(Answer::json(200, &profile))
    }

    pub(super) fn create_key(&self, body: &Record) -> Result<Answer> {
        self.session.who.actor.require_may_make_keys()?;
        self.require_own_key(body)?;
        let minutes = body.text("expiration").filter(|minutes| minutes != NEVER_EXPIRES);
        let lifetime_seconds = match minutes.map(|minutes| minutes.parse::<u32>().ok()?.checked_mul(60)) {
            None => None,
            Some(Some(seconds @ 1..)) => Some(seconds),
            Some(_) => return bad_request("expiration must be a number of minutes, or -1 for a key that never ends"),
        };

        self.session.revoke_keys_named(KEY_NAME)?;
        let issued = self.session.add_key(KEY_NAME, lifetime_seconds)?;
        Ok(Answer::json(200, &json!({ "apikey": issued.secret })))
    }

    pub(super) fn revoke_key(&self, body: &Record) -> Result<Answer> {
        self.require_own_key(body)?;
        self.session.revoke_keys_named(KEY_NAME)?;
        Ok(Answer::json(200, &json!({})))
    }

    fn require_own_key(&self, body: &Record) -> Result<()> {
        match body.text("userid") {
            Some(login) if !login.eq_ignore_ascii_case(&self.session.who.actor.login) => {
                not_implemented("the administration of other users' keys (userid)")
            }
            _ => Ok(()),
        }
    }
}
