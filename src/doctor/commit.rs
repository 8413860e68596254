//! The trial that matters most: whether the item server accepts a File from this vault.

use anyhow::{Result, ensure};
use bytes::Bytes;
use chunkvault_base::deletions::Purge;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use http::Method;

use super::item_server::HOW_TO_SIGN_IN;
use super::report::Report;
use crate::client::transaction::{NamedFile, Route, Transaction};
use crate::client::{Client, ClientError, Login};
use crate::server::Running;
use crate::settings::Settings;
use crate::upstream::Upstream;

const SUBJECT: &str = "commit";
const FILE_NAME: &str = "chunkvault-doctor.txt";
const CONTENT: &[u8] = b"chunkvault doctor has committed this file, and means to delete it again.\n";

const TRANSIENT_ADVICE: &str = "The failures above, or the log, may say why.";
const BUILT_IN_REFUSAL_ADVICE: &str =
    "Check --service-user, and that --item-server names the server that runs the item server itself.";
const FOREIGN_REFUSAL_ADVICE: &str = "The user must be allowed to add Files. If an Innovator refuses this although \
                                      they are, it does not take chunkvault for its own vault, which no setting here \
                                      can change.";
const READ_ADVICE: &str = "The File must keep its file_size and its Located row for this vault, \
                           and its creator must be allowed to read both.";

/// Commits, reads and deletes one small File through the scratch server, as a client would.
pub async fn try_commit(settings: &Settings, server: &Running, login: Option<Login>, report: &mut Report<'_>) {
    if settings.items_only {
        return report.note(SUBJECT, "an item server alone takes no files", Some("Run this at a vault."));
    }
    let Some(login) = login else {
        return report.fail(SUBJECT, "it was not tried, because nobody is signed in", HOW_TO_SIGN_IN);
    };
    let client = Client::new(server.node().client.without_proxy(), server.url.clone(), login);
    commit_read_and_delete(&client, &server.node().upstream, report).await;
}

async fn commit_read_and_delete(client: &Client, upstream: &Upstream, report: &mut Report<'_>) -> Option<()> {
    let id = FileId(rand::random());
    let file = NamedFile::new(id, FILE_NAME, CONTENT.len() as u64);
    let transaction = report.require(SUBJECT, upload(client, &file).await, "The failures above may say why.")?;
    let leftover_advice = format!("If the item server has the File {id}, delete it there; its bytes are not kept.");

    match transaction.commit(&[file]).await {
        Ok(()) => report.ok(SUBJECT, format!("the item server accepts the File {id}")),
        Err(error) if error.code() == Some("commit_in_doubt") => {
            report.fail(SUBJECT, error.to_string(), &leftover_advice);
            return None;
        }
        Err(error) => {
            let advice = advice_on_refusal(&error, client, upstream).await?;
            report.fail(SUBJECT, format!("the File is not accepted: {error}"), advice);
            return None;
        }
    }

    if report.require(SUBJECT, read_back(client, id).await, READ_ADVICE).is_some() {
        report.ok(SUBJECT, "it reads back through the vault");
    }

    report.require(SUBJECT, delete(client, id).await, &leftover_advice)?;
    // The built-in item server keeps a deleted File until its bytes are gone, and these go with the scratch store.
    if upstream.has_service_account() {
        _ = upstream.report_purge(&Purge { file: id, transaction: transaction.id.parse().ok() }).await;
    }
    report.ok(SUBJECT, "it is deleted again");
    Some(())
}

/// Sends the file's bytes into a new transaction, and leaves that open.
async fn upload<'a>(client: &'a Client, file: &NamedFile<'_>) -> Result<Transaction<'a>> {
    let transaction = Transaction::begin(client, &client.url, Route::OData).await?;
    transaction.send_chunk(file, 0, Bytes::from_static(CONTENT), None).await?;
    Ok(transaction)
}

/// Chooses the advice for a commit that has failed, by the kind of failure and the kind of item server.
async fn advice_on_refusal(error: &ClientError, client: &Client, upstream: &Upstream) -> Option<&'static str> {
    let credentials = client.credentials().await.ok()?;
    let is_built_in = upstream.caller(credentials).await.is_ok_and(|caller| caller.keeps_digests);
    if error.is_transient() {
        Some(TRANSIENT_ADVICE)
    } else if is_built_in {
        Some(BUILT_IN_REFUSAL_ADVICE)
    } else {
        Some(FOREIGN_REFUSAL_ADVICE)
    }
}

async fn read_back(client: &Client, id: FileId) -> Result<()> {
    let reply = client.get(&format!("{VAULT_SERVER_PATH}?fileId={id}&direct=false")).await?;
    ensure!(reply.body() == CONTENT, "the File reads back with other bytes");
    Ok(())
}

async fn delete(client: &Client, id: FileId) -> Result<()> {
    let path = format!("/Server/odata/File('{id}')");
    let request = client.json_request(Method::DELETE, &path, None)?;
    client.send(&request).await?;

    let is_still_there = client.get(&path).await.is_ok();
    ensure!(!is_still_there, "the File is still there after its deletion");
    Ok(())
}
