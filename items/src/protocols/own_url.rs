//! The server's own address in replies, which behind a trusted proxy depends on the caller.

use serde_json::Value;

use crate::error::Result;
use crate::model::{Authority, Context, Item, Session, VAULT};

impl Context {
    /// Returns a URL as the caller reaches it, if it lies under this server's address. Any other stays as it is.
    pub(super) fn url_for(&self, who: &Authority, url: &str) -> String {
        if let Some(proxied) = &who.proxied_url
            && proxied.is_stock_vault
            && let Some(path) = url.strip_prefix(&self.public_url)
            && path.starts_with('/')
        {
            return format!("{}{path}", proxied.url);
        }
        url.into()
    }
}

impl Session<'_> {
    /// Returns the URL that the links in an OData reply start with.
    pub(super) fn service_root(&self) -> String {
        let server = match &self.who.proxied_url {
            Some(proxied) => &proxied.url,
            None => &self.context.public_url,
        };
        format!("{server}/Server/odata/")
    }

    /// Returns a plain property as a reply shows it.
    pub(super) fn shown_value(&self, item: &Item, name: &str) -> Result<Option<Value>> {
        Ok(match self.value(item, name)? {
            Some(Value::String(url)) if name == "vault_url" && item.is(VAULT) => {
                Some(self.context.url_for(self.who, &url).into())
            }
            other => other,
        })
    }
}
