//! Who holds how many bytes: the item server's totals of what is stored, joined with what this node has staged.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use chunkvault_base::VaultId;
use chunkvault_base::usage::{MAX_LISTED_USERS, Usage, UserUsage, VaultUsage, Whose};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::checking::Scrub;
use super::error::Result;
use super::resources::Resources;
use super::transactions::{Transaction, Transactions};
use crate::upstream::{As, Caller, Upstream};

/// How many users a status lists.
const USERS_IN_A_STATUS: u32 = 10;
/// How long a status waits for the item server's totals, before it makes do with the last ones.
const STATUS_PATIENCE: Duration = Duration::from_secs(1);

/// What one user holds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Holder {
    #[serde(flatten)]
    pub user: UserUsage,
    /// The whole sizes of their unfinished uploads at this node.
    pub staged_bytes: u64,
}

impl Holder {
    /// All that counts against their quota.
    pub fn held_bytes(&self) -> u64 {
        self.user.stored_bytes.saturating_add(self.staged_bytes)
    }
}

/// What the store holds, and who holds the most.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct UsageReport {
    /// False without totals from the item server. The store's figures are then the last scrub's, and no user has stored
    /// bytes.
    pub is_counted: bool,
    /// Whether the item server has not answered, so that the stored bytes are an earlier answer's.
    pub is_stale: bool,
    /// The Files that this vault holds. The trash is not among them.
    pub files: u64,
    pub stored_bytes: u64,
    pub staged_bytes: u64,
    /// The largest first.
    pub users: Vec<Holder>,
    pub regions: Vec<VaultUsage>,
}

/// Answers the questions about usage. None of them reads the store.
pub struct UsageReports {
    vault: VaultId,
    default_quota_bytes: Option<u64>,
    /// The totals of the last status.
    last_counted: Mutex<Option<Usage>>,
    transactions: Arc<Transactions>,
    scrub: Arc<Scrub>,
    upstream: Arc<Upstream>,
}

impl UsageReports {
    pub(super) fn new(resources: &Resources, transactions: &Arc<Transactions>, scrub: &Arc<Scrub>) -> Arc<Self> {
        Arc::new(Self {
            vault: resources.settings.id,
            default_quota_bytes: resources.settings.default_quota_bytes,
            last_counted: Mutex::default(),
            transactions: transactions.clone(),
            scrub: scrub.clone(),
            upstream: resources.upstream.clone(),
        })
    }

    /// What the caller holds.
    pub async fn own(&self, caller: &Caller) -> Result<Holder> {
        let uncounted =
            UserUsage { id: Some(caller.user.clone()), login: caller.login.clone(), ..UserUsage::default() };
        let user = self.upstream.own_usage(caller).await?.unwrap_or(uncounted);
        let open = self.transactions.all_of(caller);
        let staged_bytes = open.iter().map(|transaction| transaction.staged_bytes()).fold(0, u64::saturating_add);
        Ok(self.holder(user, staged_bytes))
    }

    /// The store's total, and up to `limit` users. It asks as `admin`, or else with the vault's own account.
    pub async fn of_all(&self, admin: Option<&Caller>, limit: u32) -> Result<UsageReport> {
        let limit = limit.min(MAX_LISTED_USERS);
        Ok(self.report(self.counted(admin, limit).await?, limit))
    }

    /// A short report that is given even while the item server is down.
    pub(super) async fn for_status(&self) -> UsageReport {
        let answer = tokio::time::timeout(STATUS_PATIENCE, self.counted(None, USERS_IN_A_STATUS)).await;
        let is_stale = !matches!(answer, Ok(Ok(_)));
        let mut last_counted = self.last_counted.lock();
        if let Ok(Ok(counted)) = answer {
            *last_counted = counted;
        }
        UsageReport { is_stale, ..self.report(last_counted.clone(), USERS_IN_A_STATUS) }
    }

    fn report(&self, counted: Option<Usage>, limit: u32) -> UsageReport {
        let is_counted = counted.is_some();
        let Usage { users, vaults } = counted.unwrap_or_default();

        let scrub = self.scrub.last();
        let (files, stored_bytes) = match vaults.iter().find(|vault| vault.id == self.vault) {
            Some(own) => (own.files, own.stored_bytes),
            None if is_counted => (0, 0),
            None => (scrub.files, scrub.bytes),
        };
        // A list that is cut short says nothing of what the other users have stored.
        let has_all_users = users.len() < limit as usize;
        let mut staged = self.staged_by_user();
        let staged_bytes = staged.values().map(|holder| holder.staged_bytes).fold(0, u64::saturating_add);

        let mut holders = Vec::new();
        for user in users {
            let staged = user.id.as_ref().and_then(|id| staged.remove(id));
            holders.push(self.holder(user, staged.map_or(0, |holder| holder.staged_bytes)));
        }
        if has_all_users {
            holders.extend(staged.into_values());
        }
        holders.sort_by_key(|holder| Reverse(holder.held_bytes()));
        holders.truncate(limit as usize);
        UsageReport { is_counted, is_stale: false, files, stored_bytes, staged_bytes, users: holders, regions: vaults }
    }

    /// The item server's totals, unless it keeps none.
    async fn counted(&self, admin: Option<&Caller>, limit: u32) -> Result<Option<Usage>> {
        let who = match admin {
            Some(admin) if admin.keeps_digests => As::Caller(&admin.credentials),
            None if self.upstream.has_service_account() && self.upstream.is_built_in().await? => As::Vault,
            _ => return Ok(None),
        };
        Ok(Some(self.upstream.usage(who, Whose::Largest(limit)).await?))
    }

    fn staged_by_user(&self) -> HashMap<String, Holder> {
        let mut holders = HashMap::new();
        for transaction in self.transactions.all() {
            let bytes = transaction.staged_bytes();
            if bytes > 0 && !transaction.is_own_work() {
                let holder = holders.entry(transaction.user.clone()).or_insert_with(|| self.owner_of(&transaction));
                holder.staged_bytes = holder.staged_bytes.saturating_add(bytes);
            }
        }
        holders
    }

    fn owner_of(&self, transaction: &Transaction) -> Holder {
        let id = Some(transaction.user.clone());
        self.holder(UserUsage { id, login: transaction.login.clone(), ..UserUsage::default() }, 0)
    }

    fn holder(&self, mut user: UserUsage, staged_bytes: u64) -> Holder {
        if user.id.is_some() {
            user.quota_bytes = user.quota_bytes.or(self.default_quota_bytes);
        }
        Holder { user, staged_bytes }
    }
}
