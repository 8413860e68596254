//! The trial that matters most: whether the item server accepts a File from this vault.

use anyhow::{Result, ensure};
use bytes::Bytes;
use chunkvault_storage::FileId;
use http::Method;

use super::report::Report;
use crate::client::calls::{NamedFile, Transaction};
use crate::client::{Client, Login};
use crate::server::Running;

const SUBJECT: &str = "commit";
const NAME: &str = "chunkvault-doctor.txt";
const CONTENT: &[u8] = b"chunkvault doctor has committed this file, and means to delete it again.\n";
const REFUSAL_ADVICE: &str = "The user must be allowed to add Files. If an Innovator refuses this although they are, it does \
                              not take chunkvault for its own vault, which no setting here can change.";

/// Does what a client does, through the scratch server.
pub async fn try_commit(server: &Running, login: Login, report: &mut Report<'_>) -> Option<()> {
    let client = Client::new(server.node().client.without_proxy(), server.url.clone(), login);
    let file = NamedFile { id: FileId(rand::random()), name: NAME, size: CONTENT.len() as u64 };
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
            let advice =
                if error.is_transient() { "The failures above, or the log, may say why." } else { REFUSAL_ADVICE };
            report.fail(SUBJECT, format!("the File is not accepted: {error}"), advice);
            return None;
        }
    }
    let advice = "The File must keep its file_size and its Located row for this vault, and its creator must be allowed to read both.";
    if report.expect(SUBJECT, read_back(&client, id).await, advice).is_some() {
        report.ok(SUBJECT, "it reads back through the vault");
    }
    report.expect(SUBJECT, delete(&client, id).await, &left_over)?;
    report.ok(SUBJECT, "it is deleted again");
    Some(())
}

async fn read_back(client: &Client, id: FileId) -> Result<()> {
    let request = client.json_request(Method::GET, &format!("/vault/vaultserver.aspx?fileId={id}"), None)?;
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
