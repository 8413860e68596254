//! Reading and changing items through the item server's OData interface, which calls them entities.

use anyhow::{Context, Result, bail};
use chunkvault_base::Region;
use chunkvault_wire::odata::path::relative;
use chunkvault_wire::text::url_escape;
use http::Method;
use serde_json::Value;

use super::{Client, ClientError};
use crate::upstream::rules::ListedRule;
use crate::upstream::{Rule, region_of};

/// Writes text as an OData string, ready to go into a URL.
pub fn literal(text: &str) -> String {
    let quoted = format!("'{}'", text.replace('\'', "''"));
    url_escape(&quoted)
}

impl Client {
    /// Makes one OData call. `path` is relative to the service root, such as `User` or `File('id')`.
    pub async fn odata(&self, method: Method, path: &str, body: Option<&Value>) -> Result<Value, ClientError> {
        self.json(method, &format!("/Server/odata/{path}"), body).await
    }

    /// Deletes the entity at `path`, and returns it as it was.
    ///
    /// It is read first, because deleting what is not there succeeds, and that would hide a mistyped id.
    pub async fn delete_existing(&self, path: &str) -> Result<Value, ClientError> {
        let entity = self.odata(Method::GET, path, None).await?;
        self.odata(Method::DELETE, path, None).await?;
        Ok(entity)
    }

    /// Passes each entity that a query finds to `each`, and holds only one page of them at a time.
    pub async fn each_entity(&self, query: &str, mut each: impl FnMut(Value) -> Result<()>) -> Result<()> {
        let mut page_query = query.to_string();
        loop {
            let mut page = self.odata(Method::GET, &page_query, None).await?;
            let Some(Value::Array(entities)) = page.get_mut("value").map(Value::take) else {
                bail!("the item server sent no list")
            };
            for entity in entities {
                each(entity)?;
            }
            let Some(next_link) = page["@odata.nextLink"].as_str() else { return Ok(()) };
            // The link has the address that the item server knows itself by, which may not be the one that we use.
            page_query = relative(next_link).to_string();
        }
    }

    /// Returns all the entities that a query finds.
    pub async fn entities(&self, query: &str) -> Result<Vec<Value>> {
        let mut all = Vec::new();
        let gather = |entity| {
            all.push(entity);
            Ok(())
        };
        self.each_entity(query, gather).await?;
        Ok(all)
    }

    /// Returns the id of the user who has this login, in any letter case.
    pub async fn user_named(&self, login: &str) -> Result<String> {
        let query = format!("User?$filter=startswith(login_name,{})", literal(login));
        let candidates = self.entities(&query).await?;

        let has_login =
            |user: &&Value| user["login_name"].as_str().is_some_and(|name| name.eq_ignore_ascii_case(login));
        let user = candidates.iter().find(has_login);
        let id = user.and_then(|user| user["id"].as_str()).with_context(|| format!("there is no user {login:?}"))?;
        Ok(id.into())
    }

    /// Returns the regions, which are the item server's Vault items.
    pub async fn regions(&self) -> Result<Vec<Region>> {
        let vaults = self.entities("Vault").await?;
        Ok(vaults.iter().filter_map(region_of).collect())
    }

    /// Returns the active replication rules, each with its id.
    pub async fn rules(&self) -> Result<Vec<ListedRule>> {
        let query = Rule::QUERY.trim_start_matches("/odata/");
        let rules = self.entities(query).await?;
        Ok(rules.iter().filter_map(Rule::from_entity).collect())
    }
}
