//! Who is calling, and what they may change. `visibility` has what they may read.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use chunkvault_base::memory::{Budget, MemoryPool};
use chunkvault_base::{TransactionId, VaultId};

use super::session::Session;
use crate::database::{TimeBudget, visibility};
use crate::error::{ItemError, Result, conflict, forbidden};
use crate::model::{ADMIN_TYPES, FILE, Item, LOCATED, LOCKED_BY, Seq};

/// A signed-in user, or the vault in this process.
#[derive(Debug, Clone, Default)]
pub struct Actor {
    /// Zero, which no item has, for the vault in this process.
    pub seq: Seq,
    pub id: String,
    pub login: String,
    pub is_admin: bool,
    pub password_version: i64,
    pub uses_api_key: bool,
    /// When that key ends, if it does.
    pub key_expires_unix: Option<u64>,
    /// The vaults whose service account this is.
    pub vaults: Vec<VaultId>,
}

/// A vault's word that it holds the bytes of each File that a request creates.
#[derive(Debug, Clone)]
pub struct VaultEndorsement {
    pub vaults: Vec<VaultId>,
    pub transaction: Option<TransactionId>,
    /// The digest of the Files that it has verified.
    pub files: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Authority {
    pub actor: Arc<Actor>,
    pub endorsement: Option<VaultEndorsement>,
    /// Where this caller reaches the server, if a trusted proxy has said so.
    pub proxied_url: Option<chunkvault_base::extension::ProxiedUrl>,
    /// The request's budgets.
    pub memory: Budget,
    pub time: TimeBudget,
    pub body_bytes: usize,
}

impl Authority {
    /// The vaults whose word this request carries.
    pub fn endorsing_vaults(&self) -> &[VaultId] {
        self.endorsement.as_ref().map_or(&self.actor.vaults, |endorsement| &endorsement.vaults)
    }
}

/// For what the server does by itself: setting up, and looking up who is signing in.
pub static OWN_AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority {
    actor: Arc::new(Actor { is_admin: true, ..Actor::default() }),
    endorsement: None,
    proxied_url: None,
    memory: MemoryPool::unlimited().budget(),
    time: TimeBudget::new(Duration::MAX),
    body_bytes: 0,
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Update,
    Delete,
}

impl Right {
    /// The property of an Access row that gives it.
    fn flag(self) -> &'static str {
        match self {
            Self::Update => "can_update",
            Self::Delete => "can_delete",
        }
    }
}

/// Stands for a user whom no Permission names and who has created nothing.
const STRANGER: Seq = -1;

impl Session<'_> {
    /// Fails unless the caller has the right, and no one else has locked the item.
    pub fn require(&self, right: Right, item: &Item) -> Result<()> {
        if item.is(LOCATED) {
            return self.require_own_vault(item.related, &self.who.actor.vaults);
        }
        self.require_right(right, item)?;
        match self.stored_link(item.root.unwrap_or(item.seq), LOCKED_BY)? {
            Some(lock) if lock.target != self.who.actor.seq => {
                let locked = self.load_bare(item.root.unwrap_or(item.seq))?;
                conflict(format!("this {} is locked by another user", locked.kind))
            }
            _ => Ok(()),
        }
    }

    fn require_right(&self, right: Right, item: &Item) -> Result<()> {
        let verb = if right == Right::Update { "change" } else { "delete" };
        let root = item.root.map(|root| self.load_bare(root)).transpose()?;
        let top = root.as_ref().unwrap_or(item);
        if top.is(FILE) && (right == Right::Update || root.is_some()) {
            return forbidden("a File can be read and deleted, never changed; upload a new one");
        }
        if self.who.actor.is_admin {
            return Ok(());
        }
        let row_above = item.source.filter(|source| *source != top.seq);
        let row_above = row_above.map(|source| self.load_bare(source)).transpose()?;
        let is_about =
            |kind: &&str| item.is(kind) || top.is(kind) || row_above.as_ref().is_some_and(|row| row.is(kind));
        if let Some(kind) = ADMIN_TYPES.into_iter().find(is_about) {
            return forbidden(format!("only admins {verb} {kind} items and their relationships"));
        }
        let is_allowed = match &root {
            None => self.has_right(right, item)?,
            // A row is part of each source above it, so any change to it is an update of those.
            Some(root) => {
                self.has_right(Right::Update, root)?
                    && (row_above.is_none() || self.may_update_rows_above(item)?)
                    && (item.permission.is_none() || self.has_right(right, item)?)
            }
        };
        match is_allowed {
            true => Ok(()),
            false => forbidden(format!("you may not {verb} this {}", item.kind)),
        }
    }

    /// What the item's own Permission says. With none, only its creator has rights.
    fn has_right(&self, right: Right, item: &Item) -> Result<bool> {
        match item.permission {
            Some(permission) => self.is_granted(permission, right.flag()),
            None => Ok(self.is_creator_of(item)),
        }
    }

    fn is_creator_of(&self, item: &Item) -> bool {
        item.created_by == Some(self.who.actor.seq)
    }

    fn is_granted(&self, permission: Seq, flag: &str) -> Result<bool> {
        self.holds(&format!("SELECT {}", visibility::grants("?2", flag)), [self.who.actor.seq, permission])
    }

    fn may_update_rows_above(&self, row: &Item) -> Result<bool> {
        let condition = visibility::rows_above_permit("a", Right::Update.flag());
        self.holds(&format!("SELECT 1 FROM items a WHERE seq = ?2 AND {condition}"), [self.who.actor.seq, row.seq])
    }

    /// Fails unless the caller may give the stored item another Permission, or none.
    pub fn require_change_of_access(&self, item: Seq) -> Result<()> {
        let mut next = Some(item);
        while let Some(seq) = next {
            let item = self.load_bare(seq)?;
            if self.who.actor.is_admin || self.is_creator_of(&item) {
                return Ok(());
            }
            next = match item.permission {
                Some(permission) if self.is_granted(permission, "can_change_access")? => return Ok(()),
                Some(_) => None,
                // A row with no Permission follows its source.
                None => item.source,
            };
        }
        forbidden("changing permission_id needs can_change_access, or to be the item's creator or an admin")
    }

    /// Whether a link that the caller makes to a File passes the File on to the readers of the linking item.
    /// It does unless the File is restricted and the caller is a mere reader of it.
    pub fn may_pass_on(&self, file: &Item) -> Result<bool> {
        if self.who.actor.is_admin || self.is_creator_of(file) {
            return Ok(true);
        }
        if file.permission.is_some() {
            return self.has_right(Right::Update, file);
        }
        let is_public = format!("SELECT 1 FROM items f WHERE seq = ?2 AND {}", self.file_is_readable("f"));
        if self.holds(&is_public, [STRANGER, file.seq])? {
            return Ok(true);
        }
        for holder in self.holders_of(file.seq)? {
            match self.require_right(Right::Update, &self.load_bare(holder)?) {
                Err(ItemError::Forbidden(_)) => {}
                other => return other.map(|()| true),
            }
        }
        Ok(false)
    }

    /// The items whose links to a File grant access to it.
    fn holders_of(&self, file: Seq) -> Result<Vec<Seq>> {
        let query = "SELECT seq FROM items WHERE related = ?1 AND related_grants \
                     UNION ALL SELECT item FROM links WHERE target = ?1 AND grants";
        self.column(query, [file])
    }

    pub fn require_own_vault(&self, vault: Option<Seq>, own: &[VaultId]) -> Result<()> {
        match self.id_of(vault)?.and_then(|id| id.parse().ok()).is_some_and(|vault| own.contains(&vault)) {
            true => Ok(()),
            false => forbidden("only a vault adds, changes or deletes its own Located rows"),
        }
    }
}
