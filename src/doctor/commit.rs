//! The trial that matters most: whether the item server accepts a File from this vault.

use anyhow::{Result, ensure};
use bytes::Bytes;
use chunkvault_base::deletions::Purge;
use chunkvault_base::{FileId, VAULT_SERVER_PATH};
use http::Method;

use super::item_server::HOW_TO_SIGN_IN;
use super::report::Report;
use crate::client::transaction::{NamedFile, Transaction};
use crate::client::{Client, Login};
use crate::server::Running;
use crate::settings::Settings;

const SUBJECT: &str = "commit";
const NAME: &str = "chunkvault-doctor.txt";
const CONTENT: &[u8] = b"chunkvault doctor has committed this file, and means to delete it again.\n";
const REFUSAL_ADVICE: &str = "The user must be allowed to add Files. If an Innovator refuses this although they are, it does \
                              not take chunkvault for its own vault, which no setting here can change.";

/// Does what a client does, through the scratch server.
pub async fn try_commit(settings: &Settings, server: &Running, login: Option<Login>, report: &mut Report<'_>) {
    match login {
        _ if settings.items_only => {
            report.note(SUBJECT, "an item server alone takes no files", Some("Run this at a vault."))
        }
        None => report.fail(SUBJECT, "it was not tried, because nobody is signed in", HOW_TO_SIGN_IN),
        Some(login) => _ = commit_read_and_delete(server, login, report).await,
    }
}

async fn commit_read_and_delete(server: &Running, login: Login, report: &mut Report<'_>) -> Option<()> {
    let upstream = &server.node().upstream;
    let client = Client::new(server.node().client.without_proxy(), server.url.clone(), login);
    let file = NamedFile { id: FileId(rand::random()), name: NAME, size: CONTENT.len() as u64, is_private: false };
    let id = file.id;
    let staged = async {
        let transaction = Transaction::begin(&client, &server.url).await?;
        transaction.send_chunk(&file, 0, Bytes::from_static(CONTENT), None).await.map(|()| transaction)
    };
    let transaction = report.expect(SUBJECT, staged.await, "The failures above may say why.")?;
    let left_over = format!("If the item server has the File {id}, delete it there; its bytes are not kept.");
    match transaction.commit(&[file]).await {
        Ok(()) => report.ok(SUBJECT, format!("the item server accepts the File {id}")),
        Err(error) if error.code() == Some("commit_in_doubt") => {
            report.fail(SUBJECT, error.to_string(), &left_over);
            return None;
        }
        Err(error) => {
            let credentials = client.credentials().await.ok()?;
            let is_built_in = upstream.caller(credentials).await.is_ok_and(|caller| caller.keeps_digests);
            let advice = match is_built_in {
                _ if error.is_transient() => "The failures above, or the log, may say why.",
                true => {
                    "Check --service-user, and that --item-server names the server that runs the item server itself."
                }
                false => REFUSAL_ADVICE,
            };
            report.fail(SUBJECT, format!("the File is not accepted: {error}"), advice);
            return None;
        }
    }
    let advice = "The File must keep its file_size and its Located row for this vault, and its creator must be allowed to read both.";
    if report.expect(SUBJECT, read_back(&client, id).await, advice).is_some() {
        report.ok(SUBJECT, "it reads back through the vault");
    }
    report.expect(SUBJECT, delete(&client, id).await, &left_over)?;
    // The built-in item server keeps a deleted File until its bytes are gone, and these go with the scratch store.
    if upstream.has_service_account() {
        _ = upstream.report_purge(&Purge { file: id, transaction: transaction.id.parse().ok() }).await;
    }
    report.ok(SUBJECT, "it is deleted again");
    Some(())
}

async fn read_back(client: &Client, id: FileId) -> Result<()> {
    let request = client.json_request(Method::GET, &format!("{VAULT_SERVER_PATH}?fileId={id}"), None)?;
    ensure!(client.send(&request).await?.body() == CONTENT, "the File reads back with other bytes");
    Ok(())
}

async fn delete(client: &Client, id: FileId) -> Result<()> {
    let path = format!("/Server/odata/File('{id}')");
    client.send(&client.json_request(Method::DELETE, &path, None)?).await?;
    let is_there = client.send(&client.json_request(Method::GET, &path, None)?).await.is_ok();
    ensure!(!is_there, "the File is still there after its deletion");
    Ok(())
}
