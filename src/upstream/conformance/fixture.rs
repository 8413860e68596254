//! An item server with a few users, and a vault's connection to it by one route.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use chunkvault_base::environment::Environment;
use chunkvault_base::extension::{NewFile, digest_of_new_files};
use chunkvault_base::memory::{MemoryLimits, MemoryPool};
use chunkvault_base::{Credentials, FileId, Md5, Region, TransactionId, VaultId, Xxh3};
use chunkvault_items::{Items, ItemsSettings, TimeLimits, VaultProbe};
use chunkvault_wire::batch::{Message, Part};
use chunkvault_wire::commit::{CommitBody, Measured};
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::commit_batch::BatchCommit;
use http::{Method, Request};
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use crate::upstream::{Account, Caller, ItemServer, RemoteItemServer, ServiceAccount, Upstream, Verdict};

pub const VAULT: VaultId = VaultId(0xA1);
pub const OTHER_VAULT: VaultId = VaultId(0xA2);
pub const TRANSACTION: TransactionId = TransactionId(0xB1);
/// What the vault is taken to have measured of every file.
pub const SIZE: u64 = 5;
pub const MD5: Md5 = Md5(0xC1);
pub const XXH3: Xxh3 = Xxh3(0xD1);
pub const MAX_NESTING: usize = 8;
pub const USER_MEMORY_BYTES: usize = 64 << 20;
const DATABASE: &str = "Conformance";
const PASSWORD: &str = "secret";
const NOW: Duration = Duration::from_secs(1_800_000_000);

/// How the vault reaches the item server.
#[derive(Clone, Copy)]
pub enum Route {
    Direct,
    /// By the requests that a vault in another process sends, though with no socket between.
    Http,
}

/// What a client wants in the reply to an OData commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wants {
    Everything,
    Minimal,
}

pub struct Fixture {
    pub upstream: Upstream,
    /// What the item server charges its work to.
    pub memory: MemoryPool,
    items: Arc<Items>,
    /// The count from which the item server's next random number is made.
    next_random: Arc<AtomicU64>,
    /// How often the ids have been aligned.
    rounds: AtomicU64,
    _folder: tempfile::TempDir,
}

struct AllUp;

#[async_trait::async_trait]
impl VaultProbe for AllUp {
    async fn is_up(&self, _: &Region) -> bool {
        true
    }
}

pub fn password_of(user: &str) -> Credentials {
    Credentials::Password { user: user.into(), password: PASSWORD.into(), database: None }
}

impl Fixture {
    /// Starts with the users admin, ann and bob, and with a second vault.
    pub async fn start(route: Route) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let next_random = Arc::new(AtomicU64::new(1 << 16));
        let counter = next_random.clone();
        let environment = Environment {
            clock: Arc::new(|| NOW),
            randomness: Arc::new(move || xxh3_128(&counter.fetch_add(1, Ordering::SeqCst).to_le_bytes())),
            ..Environment::system()
        };
        let settings = settings_in(&folder);
        let items = Arc::new(Items::open(&settings, Arc::new(AllUp), environment.clone()).await.unwrap());
        items.set_up(&settings).await.unwrap();

        let server: Arc<dyn ItemServer> = match route {
            Route::Direct => items.clone(),
            Route::Http => Arc::new(RemoteItemServer::over(items.clone())),
        };
        let account = match route {
            Route::Direct => ServiceAccount::InProcess,
            Route::Http => ServiceAccount::Password(Account::new("vault", PASSWORD, DATABASE)),
        };
        let upstream = Upstream::new(server, VAULT, DATABASE, account, environment, Arc::default());
        let rounds = AtomicU64::new(0);
        let fixture = Self { upstream, memory: settings.memory, items, next_random, rounds, _folder: folder };

        let vault = json!({ "id": OTHER_VAULT, "name": "Other", "vault_url": "http://other.invalid" });
        fixture.as_admin(Method::POST, "/odata/Vault", vault).await;
        for user in ["ann", "bob"] {
            fixture.as_admin(Method::POST, "/odata/User", json!({ "login_name": user, "password": PASSWORD })).await;
        }
        // A sign-in draws a random number, so it must not fall into the middle of a case.
        fixture.upstream.service_credentials().await.unwrap();
        fixture.align_ids();
        fixture
    }

    /// Makes the next new ids the same on both routes, however many random numbers each has drawn.
    fn align_ids(&self) {
        let round = self.rounds.fetch_add(1, Ordering::SeqCst) + 1;
        self.next_random.store(round << 32, Ordering::SeqCst);
    }

    /// Sends a request of a client's own, which must succeed. A null body stands for none.
    pub async fn as_user(&self, user: &str, method: Method, path: &str, body: Value) -> Value {
        self.align_ids();
        let body = if body.is_null() { Bytes::new() } else { body.to_string().into() };
        let mut request = Request::builder().method(method).uri(path).body(body).unwrap();
        password_of(user).apply(request.headers_mut());
        let response = self.items.serve(request).await;
        assert!(response.status().is_success(), "{path}: {response:?}");
        serde_json::from_slice(response.body()).unwrap_or_default()
    }

    pub async fn as_admin(&self, method: Method, path: &str, body: Value) -> Value {
        self.as_user("admin", method, path, body).await
    }

    /// Gives an item a Permission that names nobody.
    pub async fn hide(&self, path: &str) {
        self.as_admin(Method::PATCH, path, json!({ "permission_id": { "name": "Nobody" } })).await;
    }

    /// Returns the second vault's connection, which is a direct one on both routes.
    pub fn other_vault(&self) -> Upstream {
        let account = ServiceAccount::InProcess;
        Upstream::new(self.items.clone(), OTHER_VAULT, DATABASE, account, Environment::system(), Arc::default())
    }

    pub async fn caller(&self, user: &str) -> Caller {
        self.upstream.caller(password_of(user)).await.unwrap()
    }

    /// Commits as the vault would, once it has verified every File that the body declares.
    pub async fn commit(&self, caller: &Caller, body: &dyn CommitBody) -> Verdict {
        let ids: Vec<_> = body.files().iter().map(|file| file.id).collect();
        self.commit_vouching_for(&ids, caller, body).await
    }

    pub async fn commit_vouching_for(&self, ids: &[FileId], caller: &Caller, body: &dyn CommitBody) -> Verdict {
        self.align_ids();
        let measured = Measured { size: SIZE, md5: Some(MD5), xxh3: Some(XXH3) };
        let forward = body.forward(&body.files().iter().map(|file| (file.id, measured)).collect());
        let new_files = digest_of_new_files(ids.iter().map(|&id| NewFile { id, size: SIZE, xxh3: Some(XXH3) }));
        self.upstream.forward(caller, TRANSACTION, &new_files, None, &forward).await
    }

    /// Commits one File, which `more` adds properties to.
    pub async fn add_file(&self, user: &str, id: FileId, more: Value) {
        let mut file = file_json(id);
        file.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        let verdict = self.commit(&self.caller(user).await, &batch(vec![post("File", file)], Wants::Minimal)).await;
        assert!(matches!(verdict, Verdict::Accepted(_)), "{verdict:?}");
    }
}

fn settings_in(folder: &tempfile::TempDir) -> ItemsSettings {
    let memory = MemoryPool::new(MemoryLimits {
        subject: "request",
        user_bytes: USER_MEMORY_BYTES,
        user_setting: "its user's share",
        total_bytes: 2 * USER_MEMORY_BYTES,
        total_setting: "the total",
    });
    ItemsSettings {
        location: chunkvault_items::ItemsLocation::Folder(folder.path().into()),
        data: folder.path().into(),
        database: DATABASE.into(),
        vault: VAULT,
        public_url: "http://vault.invalid".into(),
        admin_password: Some(PASSWORD.into()),
        resets_admin_password: false,
        service_password: Some(PASSWORD.into()),
        max_nesting: MAX_NESTING,
        // A job that ran again because the machine was slow would draw other ids.
        time_limits: TimeLimits::all(Duration::from_secs(3600)),
        memory,
        unattached_files_are_private: false,
        min_password_length: 1,
        default_quota_bytes: None,
        methods: None,
    }
}

pub fn file_json(id: FileId) -> Value {
    json!({ "id": id, "filename": "größe.txt" })
}

pub fn file_aml(id: FileId) -> String {
    format!(r#"<Item type="File" action="add" id="{id}"><filename>größe.txt</filename></Item>"#)
}

/// Returns a request of a batch.
pub fn post(url: &str, body: Value) -> Message {
    Message { first_line: format!("POST {url} HTTP/1.1"), body: format!("{body:#}").into(), ..Message::default() }
}

pub fn batch(requests: Vec<Message>, wants: Wants) -> BatchCommit {
    let parts: Vec<_> = requests.into_iter().map(Part::Message).collect();
    let (content_type, body) = chunkvault_wire::batch::write(&parts);
    BatchCommit::parse(&content_type, &body.into(), VAULT, wants == Wants::Minimal, MAX_NESTING).unwrap()
}

pub fn aml(text: &str) -> AmlCommit {
    AmlCommit::parse(text.as_bytes(), VAULT, MAX_NESTING).unwrap()
}
