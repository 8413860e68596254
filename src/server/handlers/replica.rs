//! Serves `/vault/replica`, by which another region asks this one to copy a file or to prove that it has a good copy.

use chunkvault_base::VaultId;

use crate::server::app::App;
use crate::server::reply::{self, Response};
use crate::server::request::Call;
use crate::vault::{Code, CopyState, Result, Task};

/// Starts the task that the query names, and tells how far this vault's copy has come.
pub async fn handle(app: &App, call: &mut Call) -> Result<Response> {
    app.check_vault_id(call.header("vaultid"))?;
    let vault = app.vault()?;
    let access = call.access()?;
    let id = call.file_id()?;

    if call.query("task").as_deref() == Some("demand") {
        vault.on_demand.take_report(access, id, target_of(call)?).await?;
        return Ok(reply::json(200, &CopyState::Held));
    }
    let state = vault.peer_tasks.serve(access, id, task_of(call)).await?;
    Ok(reply::json(200, &state))
}

fn task_of(call: &Call) -> Task {
    match call.query("task").as_deref() {
        Some("prove") => Task::Prove,
        Some("rescue") => Task::Rescue,
        _ if call.query("verify").is_some() => Task::CopyAndVerify,
        _ => Task::Copy,
    }
}

fn target_of(call: &Call) -> Result<VaultId> {
    match call.query("target").unwrap_or_default().parse() {
        Ok(target) => Ok(target),
        Err(_) => Code::BadRequest.fail("task=demand needs target, the 32-hex id of the vault where the file was read"),
    }
}
