//! The server's own address in replies, which behind a trusted proxy depends on the caller.

use serde_json::Value;

use crate::Context;
use crate::model::{Authority, Item, Session, VAULT};

impl Context {
    /// A URL under the address that the server listens on, as the caller reaches it. Any other stays as it is.
    pub(super) fn url_for(&self, who: &Authority, url: &str) -> String {
        let path = url.strip_prefix(&self.public_url).filter(|path| path.starts_with('/'));
        match who.proxied_url.as_ref().filter(|proxied| proxied.is_stock_vault).zip(path) {
            Some((proxied, path)) => format!("{}{path}", proxied.url),
            None => url.into(),
        }
    }
}

impl Session<'_> {
    pub fn service_root(&self) -> String {
        format!(
            "{}/Server/odata/",
            self.who.proxied_url.as_ref().map_or(&self.context.public_url, |proxied| &proxied.url)
        )
    }

    /// A plain property, as a reply shows it.
    pub fn shown_value(&self, item: &Item, name: &str) -> Option<Value> {
        match item.value(name)? {
            Value::String(url) if name == "vault_url" && item.is(VAULT) => {
                Some(self.context.url_for(self.who, &url).into())
            }
            other => Some(other),
        }
    }
}
