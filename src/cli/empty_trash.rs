//! `chunkvault trash empty`: removes what is in a vault's trash for good, without waiting for `--trash-ttl`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Result, bail};
use chunkvault_base::cpu;
use chunkvault_wire::folders::FOLDERS_PATH;
use chunkvault_wire::folders::requests::{self, Call, EmptyTrash};
use http::Method;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::connect::Connection;
use super::output;
use crate::client::{Client, ClientError, parse_json};
use crate::vault::Emptied;

/// The server may have to read a copy of each file in another region.
const TIMEOUT: Duration = Duration::from_secs(86_400);

/// Empties the folders' trash, and then that of the vault at the connection's address.
pub async fn run(connection: &Connection, is_confirmed: bool) -> Result<()> {
    let operator = connection.connect_as_admin().await?;
    if !is_confirmed && io::stdin().is_terminal() {
        confirm(&operator.url).await?;
    }
    empty_folders(connection).await?;

    let emptied: Emptied = match post(&operator, "/admin/trash/empty").await {
        // An item server that runs alone has only the folders' trash.
        Err(error) if error.means_no_vault() && operator.own_vault().await.is_none() => return Ok(()),
        outcome => outcome?,
    };
    output::line(format!(
        "{} files removed for good ({})",
        emptied.removed_files,
        output::size(emptied.removed_bytes)
    ))?;
    if emptied.recovered_files > 0 {
        output::line(format!("{} files were a last good copy, and are served again", emptied.recovered_files))?;
    }
    emptied.reasons.iter().for_each(output::note);
    if emptied.kept_files > 0 {
        bail!("{} files stay in the trash", emptied.kept_files);
    }
    Ok(())
}

async fn confirm(url: &str) -> Result<()> {
    output::note(format!("This removes every user's deleted files at {url} for good. Type yes to go on."));
    let answer = cpu::off_thread(|| io::stdin().lines().next().transpose()).await??;
    if !answer.is_some_and(|answer| answer.trim().eq_ignore_ascii_case("yes")) {
        bail!("nothing was removed");
    }
    Ok(())
}

/// Deletes the Files of the deleted paths, whose bytes then go to the vaults' trash.
async fn empty_folders(connection: &Connection) -> Result<()> {
    let client = match connection.connect().await {
        Ok(client) => client,
        Err(error) => {
            // The admin token opens no item server.
            output::note(format!(
                "Deleted paths stay, if there are any, since those need an admin's sign-in: {error:#}"
            ));
            return Ok(());
        }
    };
    if client.has_built_in_item_server().await? {
        let emptied: requests::Emptied = post(&client, &format!("/Server{FOLDERS_PATH}/{}", EmptyTrash::NAME)).await?;
        output::line(format!("{} deleted paths removed for good", emptied.paths))?;
    }
    Ok(())
}

async fn post<Reply: DeserializeOwned>(client: &Client, path: &str) -> Result<Reply, ClientError> {
    let request = client.json_request(Method::POST, path, Some(&json!({})))?;
    parse_json(&client.send_with_timeout(&request, TIMEOUT).await?)
}
