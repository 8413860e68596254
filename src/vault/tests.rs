//! The rules that take a day to show, with no server and a clock that the test moves.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use chunkvault_base::{Credentials, FileId, TransactionId};
use chunkvault_items::{Items, ItemsSettings};
use chunkvault_storage::store::Location;
use chunkvault_wire::commit_aml::AmlCommit;
use chunkvault_wire::range::ContentRange;

use super::*;
use crate::client::peers::HttpPeers;
use crate::metrics::Metrics;
use crate::upstream::http_client::HttpClient;
use crate::upstream::{Caller, ServiceAccount};

const HOUR: u64 = 3600;
const VAULT: VaultId = VaultId(99);

struct World {
    vault: Arc<Vault>,
    caller: Caller,
    now: Arc<AtomicU64>,
    dir: tempfile::TempDir,
}

async fn world() -> World {
    chunkvault_storage::run_inline_on_this_thread();
    let (dir, now) = (tempfile::tempdir().unwrap(), Arc::new(AtomicU64::new(1_800_000_000)));
    let clock = now.clone();
    let environment = Environment {
        clock: Arc::new(move || Duration::from_secs(clock.load(Ordering::SeqCst))),
        ..Environment::system()
    };
    let settings =
        crate::cli::settings(["--data".into(), dir.path().into(), format!("--vault-id={VAULT}").into()]).unwrap();
    let items_settings = ItemsSettings { admin_password: Some("secret".into()), ..ItemsSettings::from(&settings) };
    let (http, metrics) = (HttpClient::new(None).unwrap(), Arc::new(Metrics::default()));
    let items = Arc::new(Items::open(&items_settings, Arc::new(http.clone()), environment.clone()).await.unwrap());
    items.set_up(&items_settings).await.unwrap();
    let upstream = Arc::new(Upstream::new(
        items,
        VAULT,
        &settings.database,
        ServiceAccount::InProcess,
        environment.clone(),
        metrics.clone(),
    ));
    let caller = upstream
        .caller(Credentials::Password { user: "admin".into(), password: "secret".into(), database: None })
        .await
        .unwrap();
    let (store, peers) = (Location::Folder(dir.path().join("store")), Arc::new(HttpPeers::new(http, Duration::ZERO)));
    World {
        vault: Vault::open((&settings).into(), store, upstream, super::Services::only(peers), metrics, environment)
            .await
            .unwrap(),
        caller,
        now,
        dir,
    }
}

impl World {
    async fn stage(&self, file: FileId) -> TransactionId {
        let id = self.vault.transactions.begin(&self.caller).await.unwrap();
        let mut chunk = self
            .vault
            .uploads
            .receive(&self.caller, id, super::Announced { id: file, name: None }, ContentRange::whole(5), false)
            .await
            .unwrap();
        chunk.write("solid".into()).await.unwrap();
        chunk.finish(None).await.map(|()| id).unwrap()
    }

    async fn commit(&self, id: TransactionId, file: FileId) -> Result<Outcome> {
        let aml = format!(r#"<Item type="File" action="add" id="{file}"><filename>a</filename></Item>"#);
        self.vault.commits.commit(&self.caller, id, Arc::new(AmlCommit::parse(aml.as_bytes(), VAULT, 8).unwrap())).await
    }

    async fn run_job(&self, name: &str) {
        let job = self.vault.jobs.list.iter().find(|job| job.name == name).unwrap();
        job.run().await.unwrap();
    }

    async fn wait(&self, seconds: u64) {
        self.now.fetch_add(seconds, Ordering::SeqCst);
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        self.run_job("expiry").await;
        self.vault.close().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_commit_can_be_repeated_for_a_day_and_then_nothing_of_it_is_left_in_the_journal() {
    let world = world().await;
    let (committed, abandoned) = (world.stage(FileId(1)).await, world.stage(FileId(2)).await);
    world.commit(committed, FileId(1)).await.unwrap();
    world.wait(24 * HOUR - 1).await;
    assert!(matches!(world.commit(committed, FileId(1)).await, Ok(Outcome::Accepted(_))));
    assert!(world.vault.transactions.progress(&world.caller, abandoned, false).await.is_ok());
    world.wait(2 * HOUR).await;
    assert_eq!(world.commit(committed, FileId(1)).await.err().map(|error| error.code), Some(Code::TransactionNotFound));
    world.wait(25 * HOUR).await;
    world.run_job("replication").await;
    let records = world.vault.journal.scan(String::new()).all::<serde::de::IgnoredAny>().await.unwrap();
    assert_eq!(
        records.into_iter().map(|(key, _)| key).collect::<Vec<_>>(),
        [records::CLOCK, records::PAIRING, records::SCRUB]
    );
    for folder in ["staging", "journal/replies"] {
        assert_eq!(std::fs::read_dir(world.dir.path().join(folder)).unwrap().count(), 0, "{folder}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_download_token_expires() {
    let world = world().await;
    world.commit(world.stage(FileId(1)).await, FileId(1)).await.unwrap();
    let token = Access::Token(world.vault.upstream.download_token(FileId(1)).await.unwrap());
    assert!(world.vault.downloads.open(token.clone(), FileId(1), Recipient::Client).await.is_ok());
    world.wait(300).await;
    assert_eq!(
        world.vault.downloads.open(token, FileId(1), Recipient::Client).await.err().map(|error| error.code),
        Some(Code::Unauthorized)
    );
}
