//! Who may do what. Reading is decided in SQL, so that no filter, count or page can leak.

use std::sync::{Arc, LazyLock};

use chunkvault_storage::{TransactionId, VaultId};

use super::error::{Result, conflict, forbidden};
use super::model::{ADMIN_TYPES, FILE, Item, LOCATED, LOCKED_BY, Seq};
use super::session::Session;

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
    /// The vaults whose service account this is.
    pub vaults: Vec<VaultId>,
}

/// A vault's word that it holds the bytes of each File that a request creates.
#[derive(Debug, Clone)]
pub struct Voucher {
    pub vaults: Vec<VaultId>,
    pub transaction: Option<TransactionId>,
    /// The digest of the Files that it has verified.
    pub files: Option<String>,
}

#[derive(Debug, Clone)]
pub struct Authority {
    pub actor: Arc<Actor>,
    pub voucher: Option<Voucher>,
    /// Where this caller reaches the server, if a trusted proxy has said so.
    pub proxied_url: Option<crate::upstream::extension::ProxiedUrl>,
}

impl Authority {
    /// The vaults whose word this request carries.
    pub fn vouched_vaults(&self) -> &[VaultId] {
        self.voucher.as_ref().map_or(&self.actor.vaults, |voucher| &voucher.vaults)
    }
}

/// For what the server does by itself: setting up, and looking up who is signing in.
pub static OWN_AUTHORITY: LazyLock<Authority> = LazyLock::new(|| Authority {
    actor: Arc::new(Actor { is_admin: true, ..Actor::default() }),
    voucher: None,
    proxied_url: None,
});

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Right {
    Update,
    Delete,
}

/// The Permissions that give user `?1` a right. `flag` is never a caller's text.
fn granting(flag: &str) -> String {
    format!(
        "(SELECT source FROM items WHERE related = ?1 AND type = 'Access' AND source IS NOT NULL \
         AND CAST(props ->> '$.{flag}' AS TEXT) IN ('1', 'true'))"
    )
}

fn permitted(item: &str) -> String {
    format!("({item}.permission IS NULL OR {item}.permission IN {})", granting("can_get"))
}

fn ordinary_readable(item: &str) -> String {
    let root = format!("(SELECT {} FROM items r WHERE r.seq = {item}.root)", permitted("r"));
    format!("({} AND ({item}.root IS NULL OR {root}))", permitted(item))
}

fn file_readable(file: &str) -> String {
    let holder = format!("h.type NOT IN ('File', 'Located') AND {}", ordinary_readable("h"));
    let own_permission = permitted(file);
    format!(
        "CASE WHEN {file}.held THEN EXISTS (SELECT 1 FROM items h WHERE h.related = {file}.seq AND {holder}) \
         OR EXISTS (SELECT 1 FROM links k CROSS JOIN items h ON h.seq = k.item WHERE k.target = {file}.seq AND {holder}) \
         OR ({file}.created_by = ?1 AND {own_permission}) ELSE {own_permission} END"
    )
}

impl Actor {
    /// A condition on the row called `item`, with this actor's `seq` as `?1`.
    pub fn readable(&self, item: &str) -> String {
        if self.is_admin {
            return "?1 IS NOT NULL".into();
        }
        let file = match self.vaults.is_empty() {
            true => {
                format!("(SELECT {} FROM items f WHERE f.seq = IFNULL({item}.root, {item}.seq))", file_readable("f"))
            }
            false => "1".into(),
        };
        format!("CASE WHEN {item}.type IN ('File', 'Located') THEN {file} ELSE {} END", ordinary_readable(item))
    }
}

impl Session<'_> {
    pub fn require(&self, right: Right, item: &Item) -> Result<()> {
        let actor = &self.who.actor;
        let verb = if right == Right::Update { "change" } else { "delete" };
        let root = item.root.map(|root| self.load(root)).transpose()?;
        let top = root.as_ref().unwrap_or(item);
        if item.is(LOCATED) {
            return self.require_own_vault(item.related, &actor.vaults);
        }
        if top.is(FILE) && (right == Right::Update || root.is_some()) {
            return forbidden("a File can be read and deleted, never changed; upload a new one");
        }
        if !actor.is_admin {
            if let Some(kind) = ADMIN_TYPES.into_iter().find(|kind| item.is(kind) || top.is(kind)) {
                return forbidden(format!("only admins {verb} {kind} items and their relationships"));
            }
            // A row is part of its root item, so any change to it is an update of that.
            let allowed = match &root {
                Some(root) => {
                    self.grants(root, Right::Update)? && (item.permission.is_none() || self.grants(item, right)?)
                }
                None => self.grants(item, right)?,
            };
            if !allowed {
                return forbidden(format!("you may not {verb} this {}", item.kind));
            }
        }
        match self.link_seq(top, LOCKED_BY)? {
            Some(holder) if holder != actor.seq => conflict(format!("this {} is locked by another user", top.kind)),
            _ => Ok(()),
        }
    }

    fn grants(&self, item: &Item, right: Right) -> Result<bool> {
        let Some(permission) = item.permission else { return Ok(item.created_by == Some(self.who.actor.seq)) };
        let query =
            format!("SELECT ?2 IN {}", granting(if right == Right::Update { "can_update" } else { "can_delete" }));
        Ok(self.db.sql.prepare_cached(&query)?.query_row([self.who.actor.seq, permission], |row| row.get(0))?)
    }

    pub fn require_own_vault(&self, vault: Option<Seq>, own: &[VaultId]) -> Result<()> {
        let vault = vault.map(|vault| self.load(vault)).transpose()?;
        match vault.and_then(|vault| vault.id.parse().ok()).is_some_and(|vault| own.contains(&vault)) {
            true => Ok(()),
            false => forbidden("only a vault adds, changes or deletes its own Located rows"),
        }
    }
}
