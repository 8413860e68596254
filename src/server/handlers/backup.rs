//! Serves the routes under `/admin/backup`, through which `chunkvault backup` copies a running server.

use chunkvault_base::{Database, FileKey};
use chunkvault_storage::store::Claim;
use chunkvault_storage::{BufferPool, Error as StorageError, FileReader, digests_of};
use chunkvault_wire::text::parse_unsigned;

use super::ranges::Selection;
use crate::server::app::App;
use crate::server::backup_source::{ItemsAt, Source};
use crate::server::forward;
use crate::server::reply::{self, Response, WithHeader};
use crate::server::request::{Call, parse_id, parse_optional_id};
use crate::vault::{Code, Result};

/// What a backup can ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    /// Which vault this is, and where its items are.
    Source,
    /// A copy of the item database.
    Items,
    /// A page of the store's records in one shard.
    Records,
    /// What the store has of one file, whose bytes were not where its records said.
    File,
    /// The bytes of one blob.
    Blob,
}

/// Answers a backup's call. The caller must already be known to be an admin.
pub async fn handle(app: &App, route: Route, call: &mut Call) -> Result<Response> {
    match route {
        Route::Source => source(app).await,
        Route::Items => item_database(app, call).await,
        Route::Records => records(app, call).await,
        Route::File => file(app, call).await,
        Route::Blob => blob(app, call).await,
    }
}

async fn source(app: &App) -> Result<Response> {
    let store = match &app.node.vault {
        Some(vault) => Some(vault.backups.summary().await?),
        None => None,
    };
    let source = Source {
        format: chunkvault_storage::FORMAT,
        vault: app.settings.vault_id,
        database: app.settings.database.clone(),
        items: items_at(app).await?,
        service_user: app.settings.service_user.clone(),
        store,
    };
    Ok(reply::json(200, &source))
}

/// Finds out where the items are, which decides whether a backup can include them.
async fn items_at(app: &App) -> Result<ItemsAt> {
    if let Some(items) = &app.node.items {
        return Ok(ItemsAt::Here { fingerprint: items.fingerprint() });
    }

    let upstream = &app.node.upstream;
    let url = app.settings.item_server.clone().unwrap_or_default();
    if upstream.has_service_account() && upstream.is_built_in().await? {
        return Ok(ItemsAt::BuiltInElsewhere { url });
    }
    Ok(ItemsAt::Foreign { url })
}

/// Streams a consistent copy of the item database. Its ETag is its digest, by which the backup verifies it.
async fn item_database(app: &App, call: &mut Call) -> Result<Response> {
    let Some(items) = &app.node.items else {
        return item_database_elsewhere(app, call).await;
    };
    let copy = match items.copy_database(app.settings.limits.min_free_disk).await {
        Ok(copy) => copy,
        Err(StorageError::DiskFull) => {
            return Code::DiskFull
                .fail("the server's disk has no room for a copy of the item database above --min-free-disk");
        }
        Err(error) => return Err(error.into()),
    };
    tracing::info!(target: "audit", event = "backup", bytes = copy.size);

    let file = FileReader::new(copy.file, copy.path, BufferPool::default());
    let xxh3 = digests_of(file.read(0..copy.size), false).await?.xxh3;
    let body = reply::streamed(file.read(0..copy.size));
    Ok(reply::of(200, body)
        .with("content-type", "application/vnd.sqlite3")
        .with("content-length", copy.size.to_string())
        .with("etag", format!("\"{xxh3}\"")))
}

/// Passes the call on to a built-in item server in another process, which judges the caller's credentials for itself.
async fn item_database_elsewhere(app: &App, call: &mut Call) -> Result<Response> {
    // The item server's URL ends in `/Server`, and the operator's routes stand beside that.
    if let ItemsAt::BuiltInElsewhere { url } = items_at(app).await?
        && let Some((base_url, _)) = url.rsplit_once('/')
    {
        let outcome = forward::to_server(app, &format!("{base_url}/admin/backup/items"), call).await;
        return outcome.map_err(|_| Code::ItemServerUnavailable.because("the item server does not answer"));
    }
    Code::NotFound.fail("the item server is not the built-in one, so its owner has to back it up")
}

async fn records(app: &App, call: &mut Call) -> Result<Response> {
    let Ok(shard) = u8::try_from(query_number(call, "shard")?) else {
        return Code::BadRequest.fail("shard is 0 to 255");
    };
    let after = parse_optional_id("after", call.query("after"))?;
    let vault = app.vault()?;
    let database = query_database(call)?;

    let records = vault.backups.records(&database, shard, after).await?;
    Ok(reply::json(200, &records))
}

async fn file(app: &App, call: &mut Call) -> Result<Response> {
    let vault = app.vault()?;
    let key = query_file_key(call)?;

    let records = vault.backups.file(&key).await?;
    Ok(reply::json(200, &records))
}

async fn blob(app: &App, call: &mut Call) -> Result<Response> {
    let claim = Claim { key: query_file_key(call)?, blob: parse_id("blob", call.query("blob"))? };
    let size = query_number(call, "size")?;
    let Some(selection) = Selection::of(call.header("range"), size) else {
        return Code::RangeNotSatisfiable.fail("the Range lies outside the blob");
    };

    let pieces = app.vault()?.backups.read_blob(&claim, size, selection.range.clone()).await?;
    Ok(selection.reply(reply::streamed(pieces)).with("content-type", "application/octet-stream"))
}

fn query_number(call: &Call, name: &str) -> Result<u64> {
    let number = call.query(name).and_then(|text| parse_unsigned(&text));
    number.ok_or_else(|| Code::BadRequest.because(format!("the query needs {name}, as a whole number")))
}

fn query_database(call: &Call) -> Result<Database> {
    let database = Database::try_from(call.query("database").unwrap_or_default());
    database.map_err(|_| Code::BadRequest.because("the query needs database, as the store spells it"))
}

fn query_file_key(call: &Call) -> Result<FileKey> {
    Ok(FileKey { database: query_database(call)?, id: call.file_id()? })
}
