//! Who holds how many bytes, and the quotas that limit that.
//!
//! A File counts for its creator, and for each vault that has a Located row, from its commit until it is deleted.

use std::cmp::Reverse;

use chunkvault_base::usage::{MAX_LISTED_USERS, QUOTA_PROPERTY, Usage, UserUsage, VaultUsage, Whose};
use chunkvault_wire::text::short_name;

use super::draft::Draft;
use super::files::number;
use super::session::Session;
use crate::database::{Holder, Total, stored_id};
use crate::error::{ItemError, Result, bad_request, forbidden};
use crate::item::names::{FILE, LOCATED};
use crate::item::{Item, Seq, is_blank};

/// Whether an item comes or goes.
#[derive(Clone, Copy)]
pub enum Direction {
    Added = 1,
    Removed = -1,
}

impl Session<'_> {
    /// Brings the totals up to date for an item that has just been stored, or is about to be removed. Only a File and a
    /// Located row count.
    pub(super) fn update_totals(&self, item: &Item, direction: Direction) -> Result<()> {
        if item.is(FILE) {
            return self.count_file(item, Holder::User, item.created_by.unwrap_or_default(), direction);
        }
        if item.is(LOCATED)
            && let Some(file) = item.source
            && let Some(vault) = item.related
        {
            return self.count_file(&self.load(file)?, Holder::Vault, vault, direction);
        }
        Ok(())
    }

    fn count_file(&self, file: &Item, kind: Holder, holder: Seq, direction: Direction) -> Result<()> {
        let size = number(file, "file_size").unwrap_or_default().try_into().unwrap_or(i64::MAX);
        let files = direction as i64;
        self.db.add_to_total(kind, holder, files, files * size)
    }

    /// Returns a User's own quota, or else the default one.
    pub(super) fn quota_of(&self, user: &Item) -> Option<u64> {
        number(user, QUOTA_PROPERTY).or(self.context.default_quota_bytes)
    }

    /// Checks the quota that a draft has given a User, who is then listed even while they hold nothing.
    pub(super) fn note_quota(&self, user: &Item, draft: &Draft) -> Result<()> {
        let Some(quota) = user.props.get(QUOTA_PROPERTY) else { return Ok(()) };
        if !draft.names(QUOTA_PROPERTY) || is_blank(quota) {
            return Ok(());
        }
        if number(user, QUOTA_PROPERTY).is_none() {
            return bad_request(format!("{QUOTA_PROPERTY} must be a whole number of bytes, or null for the default"));
        }
        self.db.add_to_total(Holder::User, user.seq, 0, 0)
    }

    /// Fails if the Files that this change has added for the caller take them past their quota.
    ///
    /// A vault checks the quota at a file's first chunk, but sees only its own node's uploads. This check is part of the
    /// change, so it holds for any number of nodes and regions.
    pub(super) fn require_within_quota(&self, added_bytes: u64) -> Result<()> {
        let actor = &self.who.actor;
        let vaults_default = self.who.endorsement.as_ref().and_then(|endorsement| endorsement.default_quota_bytes);
        let Some(quota) = actor.quota_bytes.or(vaults_default) else { return Ok(()) };

        let total = self.db.total_of_user(actor.seq)?.bytes;
        if added_bytes == 0 || total <= quota {
            return Ok(());
        }
        let stored = total.saturating_sub(added_bytes);
        Err(ItemError::QuotaExceeded(format!(
            "{added_bytes} more bytes do not fit your quota of {quota} bytes, of which {stored} are stored"
        )))
    }

    /// Returns the totals that were asked for.
    pub fn usage(&self, whose: Whose) -> Result<Usage> {
        let actor = &self.who.actor;
        let Whose::Largest(limit) = whose else {
            let own = self.usage_of_user(self.db.total_of_user(actor.seq)?)?;
            return Ok(Usage { users: vec![own], vaults: Vec::new() });
        };
        if !actor.is_admin && !actor.is_vault() {
            return forbidden("only admins see what other users hold");
        }

        let mut usage = Usage::default();
        let mut of_nobody = UserUsage::default();
        for total in self.db.largest_totals(Holder::User, limit.min(MAX_LISTED_USERS))? {
            let user = self.usage_of_user(total)?;
            if user.id.is_none() {
                of_nobody.files += user.files;
                of_nobody.stored_bytes = of_nobody.stored_bytes.saturating_add(user.stored_bytes);
            } else if user.files > 0 || user.quota_bytes.is_some() {
                usage.users.push(user);
            }
        }
        if of_nobody.files > 0 {
            usage.users.push(of_nobody);
            usage.users.sort_by_key(|user| Reverse(user.stored_bytes));
        }
        for total in self.db.largest_totals(Holder::Vault, MAX_LISTED_USERS)? {
            let Some(vault) = self.db.item(total.holder)? else { continue };
            usage.vaults.push(VaultUsage {
                id: stored_id(&vault.id)?,
                name: short_name(&vault.keyed_name()),
                files: total.files,
                stored_bytes: total.bytes,
            });
        }
        Ok(usage)
    }

    fn usage_of_user(&self, total: Total) -> Result<UserUsage> {
        let mut usage = UserUsage { files: total.files, stored_bytes: total.bytes, ..UserUsage::default() };
        if let Some(user) = self.db.item(total.holder)? {
            usage.login = user.text("login_name").map(|login| short_name(&login));
            usage.quota_bytes = self.quota_of(&user);
            usage.id = Some(user.id);
        }
        Ok(usage)
    }
}
