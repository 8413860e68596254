//! The routes that `chunkvault backup` reads.

use chunkvault_base::{Database, FileKey};
use chunkvault_storage::store::Claim;
use chunkvault_storage::{BufferPool, Error as StorageError, FileReader, digests_of};
use chunkvault_wire::range::{ContentRange, Wanted, wanted};
use chunkvault_wire::text::unsigned;

use super::reply::{Response, WithHeader};
use super::request::{Call, parse_id};
use super::{App, forward, reply};
use crate::backup::{ItemsAt, Source};
use crate::vault::{Code, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Source,
    Items,
    Records,
    File,
    Blob,
}

fn number(call: &Call, name: &str) -> Result<u64> {
    let number = call.query(name).and_then(|text| unsigned(&text));
    number.ok_or_else(|| Code::BadRequest.because(format!("the query needs {name}, as a whole number")))
}

fn database(call: &Call) -> Result<Database> {
    let database = Database::try_from(call.query("database").unwrap_or_default());
    database.map_err(|_| Code::BadRequest.because("the query needs database, as the store spells it"))
}

fn file_key(call: &Call) -> Result<FileKey> {
    Ok(FileKey { database: database(call)?, id: call.file_id()? })
}

/// The caller is an admin.
pub async fn handle(app: &App, route: Route, call: &mut Call) -> Result<Response> {
    match route {
        Route::Source => Ok(reply::json(200, &source(app).await?)),
        Route::Items => item_database(app, call).await,
        Route::Records => {
            let shard =
                u8::try_from(number(call, "shard")?).map_err(|_| Code::BadRequest.because("shard is 0 to 255"))?;
            let after = call.query("after").map(|id| parse_id("after", Some(id))).transpose()?;
            Ok(reply::json(200, &app.vault()?.backups.records(&database(call)?, shard, after).await?))
        }
        Route::File => Ok(reply::json(200, &app.vault()?.backups.file(&file_key(call)?).await?)),
        Route::Blob => blob(app, call).await,
    }
}

async fn items_at(app: &App) -> Result<ItemsAt> {
    let upstream = &app.node.upstream;
    let url = app.settings.item_server.clone().unwrap_or_default();
    Ok(match &app.node.items {
        Some(items) => ItemsAt::Here { fingerprint: items.fingerprint() },
        None if upstream.has_service_account() && upstream.is_built_in().await? => ItemsAt::BuiltInElsewhere { url },
        None => ItemsAt::Foreign { url },
    })
}

async fn source(app: &App) -> Result<Source> {
    let store = match &app.node.vault {
        Some(vault) => Some(vault.backups.summary().await?),
        None => None,
    };
    Ok(Source {
        format: chunkvault_storage::FORMAT,
        vault: app.settings.vault_id,
        database: app.settings.database.clone(),
        items: items_at(app).await?,
        service_user: app.settings.service_user.clone(),
        store,
    })
}

async fn item_database(app: &App, call: &mut Call) -> Result<Response> {
    let Some(items) = &app.node.items else {
        let base = app.settings.item_server.as_deref().and_then(|url| url.rsplit_once('/'));
        let (ItemsAt::BuiltInElsewhere { .. }, Some((address, _))) = (items_at(app).await?, base) else {
            return Code::NotFound.fail("the item server is not the built-in one, so its owner has to back it up");
        };
        // The item server judges the caller's credentials for itself.
        let passed_on = forward::to_server(app, &format!("{address}/admin/backup/items"), call).await;
        return passed_on.map_err(|_| Code::ItemServerUnavailable.because("the item server does not answer"));
    };
    let copy = match items.copy_database(app.settings.limits.min_free_disk).await {
        Err(StorageError::DiskFull) => {
            return Code::DiskFull
                .fail("the server's disk has no room for a copy of the item database above --min-free-disk");
        }
        other => other?,
    };
    tracing::info!(target: "audit", event = "backup", bytes = copy.size);
    let file = FileReader::new(copy.file, copy.path, BufferPool::default());
    let xxh3 = digests_of(file.read(0..copy.size), false).await?.xxh3;
    Ok(reply::of(200, reply::streamed(file.read(0..copy.size)))
        .with("content-type", "application/vnd.sqlite3")
        .with("content-length", copy.size.to_string())
        .with("etag", format!("\"{xxh3}\"")))
}

async fn blob(app: &App, call: &mut Call) -> Result<Response> {
    let claim = Claim { key: file_key(call)?, blob: parse_id("blob", call.query("blob"))? };
    let size = number(call, "size")?;
    let (status, range) = match call.header("range").map_or(Wanted::Whole, |range| wanted(&range, size)) {
        Wanted::Whole => (200, 0..size),
        Wanted::Part(range) => (206, range),
        Wanted::Unsatisfiable => return Code::RangeNotSatisfiable.fail("the Range lies outside the blob"),
    };
    let bytes = app.vault()?.backups.read_blob(&claim, size, range.clone()).await?;
    let response = reply::of(status, reply::streamed(bytes))
        .with("content-type", "application/octet-stream")
        .with("content-length", (range.end - range.start).to_string());
    Ok(match status {
        206 => response.with("content-range", ContentRange { range, file_size: size }.to_string()),
        _ => response,
    })
}
