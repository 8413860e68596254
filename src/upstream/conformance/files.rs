//! Looking Files up, and their life after the commit.

use chunkvault_base::deletions::{Purge, Restoration, RestoreFrom};
use chunkvault_base::extension::Origin;
use chunkvault_base::{BlobId, FileId, FileRecord, Located, Xxh3};
use chunkvault_storage::store::Manifest;
use http::Method;
use serde_json::{Value, json};

use super::fixture::{Fixture, MD5, SIZE, TRANSACTION, VAULT, XXH3, password_of};
use crate::upstream::{As, FileCursor, Lookup, UpstreamError};

on_both!(
    a_file_is_shown_to_its_readers_and_only_the_vault_learns_of_absence,
    a_row_of_a_hidden_vault_is_not_shown,
    a_download_token_describes_its_file,
    a_vault_creates_files_and_adds_and_removes_its_rows,
    a_deleted_file_is_queued_restored_and_purged,
);

const FILE: FileId = FileId(1);
const UNUSED: FileId = FileId(2);

fn manifest_of(fixture: &Fixture, id: FileId) -> Manifest {
    Manifest {
        database: fixture.upstream.database.clone(),
        id,
        blob: BlobId(1),
        name: "imported.txt".into(),
        size: SIZE,
        xxh3: XXH3,
        md5: Some(MD5),
        transaction: TRANSACTION,
        created_unix: 0,
        uploader: None,
        is_copy: false,
    }
}

fn row_here(version: u64) -> Located {
    Located { vault: VAULT, version, transaction: Some(TRANSACTION) }
}

async fn a_file_is_shown_to_its_readers_and_only_the_vault_learns_of_absence(fixture: &Fixture) -> (Lookup, Value) {
    let upstream = &fixture.upstream;
    let ann = password_of("ann");
    let bob = password_of("bob");
    fixture.add_file("ann", FILE, json!({ "@chunkvault.private": true })).await;

    let for_ann = upstream.file(As::Caller(&ann), FILE).await.unwrap();
    let record = FileRecord { size: Some(SIZE), md5: Some(MD5), located: vec![row_here(1)], origin: Origin::default() };
    assert_eq!(for_ann.record(), Some(&record));
    assert_eq!(for_ann.name(), Some("größe.txt"));
    let for_vault = upstream.file(As::Vault, FILE).await.unwrap();
    assert_eq!(for_vault.record().unwrap().origin.xxh3, Some(XXH3));

    assert_eq!(upstream.file(As::Caller(&bob), FILE).await.unwrap(), Lookup::NotShown);
    assert_eq!(upstream.file(As::Caller(&ann), UNUSED).await.unwrap(), Lookup::NotShown);
    assert_eq!(upstream.file(As::Vault, UNUSED).await.unwrap(), Lookup::Absent);
    assert_eq!(upstream.file(As::Vault, FileId(VAULT.0)).await.unwrap(), Lookup::Absent);
    assert!(matches!(upstream.file(As::Caller(&password_of("eve")), FILE).await, Err(UpstreamError::Unauthorized(_))));

    assert_eq!(upstream.file_entity(As::Caller(&bob), FILE).await.unwrap(), None);
    (for_vault, upstream.file_entity(As::Caller(&ann), FILE).await.unwrap().unwrap())
}

async fn a_row_of_a_hidden_vault_is_not_shown(fixture: &Fixture) -> Lookup {
    fixture.add_file("ann", FILE, json!({})).await;
    fixture.hide(&format!("/odata/Vault('{VAULT}')")).await;
    let lookup = fixture.upstream.file(As::Caller(&password_of("ann")), FILE).await.unwrap();
    assert_eq!(lookup.record().unwrap().located, []);
    lookup
}

async fn a_download_token_describes_its_file(fixture: &Fixture) -> (FileRecord, UpstreamError) {
    let upstream = &fixture.upstream;
    fixture.add_file("ann", FILE, json!({})).await;
    let token = upstream.download_token(FILE).await.unwrap();
    let claims = upstream.verify_download_token(&token, FILE).await.unwrap();
    assert_eq!(claims.record.located, [row_here(1)]);
    assert!(upstream.verify_download_token(&token, UNUSED).await.is_err());
    (claims.record, upstream.download_token(UNUSED).await.unwrap_err())
}

async fn a_vault_creates_files_and_adds_and_removes_its_rows(fixture: &Fixture) -> (Vec<UpstreamError>, Vec<Value>) {
    let upstream = &fixture.upstream;
    let manifest = manifest_of(fixture, FILE);
    upstream.create_file(&manifest).await.unwrap();
    upstream.record_digest(&manifest).await.unwrap();
    let listed = FileCursor::default().up_to_shard(upstream, u8::MAX).await.unwrap();
    assert!(matches!(&listed[..], [(FILE, record)] if record.origin.xxh3 == Some(XXH3)), "{listed:?}");
    let Lookup::Found { record, rows_here, .. } = upstream.file(As::Vault, FILE).await.unwrap() else { panic!() };
    assert_eq!(record.located, [row_here(1)]);
    let created = fixture.as_admin(Method::GET, &format!("/odata/File('{FILE}')?$expand=Located"), Value::Null).await;

    let mut errors = vec![
        upstream.create_file(&manifest).await.unwrap_err(),
        upstream.add_located(1, &manifest).await.unwrap_err(),
        upstream.add_located(1, &manifest_of(fixture, UNUSED)).await.unwrap_err(),
        // It is the File's last copy.
        upstream.remove_located(&rows_here).await.unwrap_err(),
    ];
    upstream.remove_located(&[UNUSED]).await.unwrap();

    let other = fixture.other_vault();
    errors.push(other.add_located(1, &Manifest { xxh3: Xxh3(0), ..manifest.clone() }).await.unwrap_err());
    other.add_located(1, &manifest).await.unwrap();
    upstream.remove_located(&rows_here).await.unwrap();
    assert!(upstream.file(As::Vault, FILE).await.unwrap().record().unwrap().at(VAULT).is_none());
    upstream.add_located(2, &manifest).await.unwrap();
    assert_eq!(upstream.file(As::Vault, FILE).await.unwrap().record().unwrap().at(VAULT), Some(&row_here(2)));

    let moved = fixture.as_admin(Method::GET, &format!("/odata/File('{FILE}')?$expand=Located"), Value::Null).await;
    (errors, vec![created, moved])
}

async fn a_deleted_file_is_queued_restored_and_purged(fixture: &Fixture) -> Value {
    let upstream = &fixture.upstream;
    let path = format!("/odata/File('{FILE}')");
    fixture.add_file("ann", FILE, json!({})).await;
    fixture.as_user("ann", Method::DELETE, &path, Value::Null).await;

    let removals = upstream.removals(0, None).await.unwrap();
    let [removal] = &removals[..] else { panic!("{removals:?}") };
    assert!(upstream.removals(removal.number, None).await.unwrap().is_empty());
    assert!(upstream.removals(0, Some(UNUSED)).await.unwrap().is_empty());
    upstream.acknowledge_removals(&[removal.number]).await.unwrap();
    assert!(upstream.removals(0, None).await.unwrap().is_empty());

    let deleted = upstream.deleted_files(FILE).await.unwrap();
    let source = RestoreFrom::Deletion(deleted[0].number);
    let restoration =
        Restoration { file: FILE, transaction: TRANSACTION, size: SIZE, xxh3: XXH3, source, default_quota_bytes: None };
    let ann = password_of("ann");
    let without_vault = upstream.restore_file(As::Caller(&ann), &restoration).await.unwrap_err();
    let by_stranger = upstream.restore_file(As::VaultFor(&password_of("bob")), &restoration).await.unwrap_err();
    upstream.restore_file(As::VaultFor(&ann), &restoration).await.unwrap();
    assert!(upstream.file(As::Caller(&ann), FILE).await.unwrap().record().is_some());

    fixture.as_user("ann", Method::DELETE, &path, Value::Null).await;
    upstream.report_purge(&Purge { file: FILE, transaction: Some(TRANSACTION) }).await.unwrap();
    assert!(upstream.deleted_files(FILE).await.unwrap().is_empty());
    json!([removals, deleted, without_vault.to_string(), by_stranger.to_string()])
}
