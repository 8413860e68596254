//! What the removal of a region changes at the item server, besides the Located rows.

use anyhow::{Result, bail};
use chunkvault_base::credentials::header_text;
use chunkvault_wire::batch::{self, Message, Part};
use chunkvault_wire::odata::read_error;
use http::Method;
use serde_json::{Value, json};

use super::Removal;
use crate::cli::output;
use crate::cli::region::{service_login, vault_path};
use crate::upstream::{Rule, linked_id, rows};

/// The replies to the deletions stand in one change set.
const REPLY_NESTING: usize = 4;

impl Removal<'_> {
    /// Takes the region out of every rule's targets, and sends its users' uploads to the heir.
    pub(super) async fn stop_new_files(&self) -> Result<()> {
        for rule in self.all_rules().await? {
            let targets = rows(&rule, "ReplicationRuleTargetVault");
            let own_rows: Vec<_> = targets.iter().filter(|row| self.is_linked_by(row, "related_id")).collect();
            if own_rows.is_empty() {
                continue;
            }
            // An on-demand rule with no target left would serve every region.
            if own_rows.len() == targets.len() {
                self.client.odata(Method::DELETE, &path_of("ReplicationRule", &rule), None).await?;
                output::note(format!("Rule {} is deleted, since it led only to this region.", id_of(&rule)));
                continue;
            }
            let deletions = own_rows.iter().map(|row| json!({ "id": row["id"], "@aras.action": "delete" }));
            let change = json!({ "ReplicationRuleTargetVault": Value::from_iter(deletions) });
            self.client.odata(Method::PATCH, &path_of("ReplicationRule", &rule), Some(&change)).await?;
            output::note(format!("Rule {} no longer leads to this region.", id_of(&rule)));
        }

        let change = json!({ "default_vault@odata.bind": vault_path(self.heir.id) });
        for user in self.client.entities("User?$select=default_vault").await? {
            if self.is_linked_by(&user, "default_vault") {
                self.client.odata(Method::PATCH, &path_of("User", &user), Some(&change)).await?;
            }
        }
        Ok(())
    }

    fn is_linked_by(&self, entity: &Value, property: &str) -> bool {
        linked_id(entity, property) == Some(self.leaving.id)
    }

    /// Those that are switched off too.
    async fn all_rules(&self) -> Result<Vec<Value>> {
        self.client.entities(Rule::QUERY.trim_start_matches("/odata/")).await
    }

    /// Deletes the region's rules, its Vault item and its service user, all or none. The item server refuses that while
    /// a File is Located there.
    pub(super) async fn delete_region(&self) -> Result<()> {
        let rules = self.all_rules().await?;
        let own_rules = rules.iter().filter(|rule| self.is_linked_by(rule, "source_id"));
        let mut paths: Vec<_> = own_rules.map(|rule| path_of("ReplicationRule", rule)).collect();
        paths.push(vault_path(self.leaving.id));
        paths.extend(self.own_service_user().await?);

        let deletion = |(number, path): (usize, String)| {
            let first_line = format!("DELETE {path} HTTP/1.1");
            Part::Message(Message { content_id: Some(number.to_string()), first_line, ..Message::default() })
        };
        let (content_type, body) = batch::write(&[Part::ChangeSet((1..).zip(paths).map(deletion).collect())]);
        let mut request = self.client.json_request(Method::POST, "/Server/odata/$batch", None)?;
        request.headers_mut().insert("content-type", content_type.try_into()?);
        *request.body_mut() = body.into();

        let reply = self.client.send(&request).await?;
        let reply_type = header_text(reply.headers(), "content-type").unwrap_or_default();
        for answer in batch::flatten(batch::parse(&reply_type, reply.body(), REPLY_NESTING)?) {
            if answer.status().is_none_or(|status| status >= 400) {
                let message = read_error(&answer.body).map_or(answer.first_line, |(_, message)| message);
                bail!("the region stays: {message}. Run the command again");
            }
        }
        Ok(())
    }

    /// Returns the path of the account that `region add` has made. Any other may serve more than this region.
    async fn own_service_user(&self) -> Result<Option<String>> {
        let vaults = self.client.entities("Vault?$select=service_user").await?;
        let user_of = |vault: &Value| vault["service_user@aras.id"].as_str().map(str::to_string);
        let Some(user) = vaults.iter().find(|vault| vault["id"] == json!(self.leaving.id)).and_then(user_of) else {
            return Ok(None);
        };
        let path = format!("User('{user}')");
        let is_shared = vaults.iter().filter_map(user_of).filter(|other| *other == user).count() > 1;
        let login = self.client.odata(Method::GET, &path, None).await?["login_name"].take();
        Ok((!is_shared && login == service_login(&self.leaving.name)).then_some(path))
    }
}

fn id_of(entity: &Value) -> &str {
    entity["id"].as_str().unwrap_or_default()
}

/// Returns the OData path of an entity of this type.
fn path_of(kind: &str, entity: &Value) -> String {
    format!("{kind}('{}')", id_of(entity))
}
