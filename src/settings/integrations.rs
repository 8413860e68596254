//! The settings that tie a vault to a company's other systems. All of them are off by default.

use std::time::Duration;

use clap::Args;
use url::Url;

use super::values::{count, positive_duration};
use crate::vault::EventType;

const ALL_EVENTS: &str = "upload.requested,commit.requested,file.committed,file.deleted,file.restored,file.damaged";

/// One entry of `--hook-events`. `None` stands for the word `none`.
type ListedEvent = Option<EventType>;

/// The doc comments of the fields are the text of `chunkvault serve --help`.
#[derive(Debug, Clone, Args)]
pub struct Integrations {
    /// Your service that gets a signed POST for each event. Its secret is CHUNKVAULT_HOOK_SECRET
    #[arg(long, value_name = "URL", value_parser = hook_url)]
    pub hook_url: Option<String>,
    /// The events that it gets, with commas between
    #[arg(long, value_name = "TYPES", default_value = ALL_EVENTS, value_delimiter = ',', value_parser = event_type)]
    hook_events: Vec<ListedEvent>,
    /// How long it may take to answer
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = positive_duration)]
    pub hook_timeout: Duration,
    /// How many events may wait for it. Any more are dropped, and logged
    #[arg(long, value_name = "COUNT", default_value = "1000000", value_parser = count)]
    pub hook_backlog: usize,
}

impl Integrations {
    /// Whether any of them is switched on.
    pub fn is_any_on(&self) -> bool {
        self.hook_url.is_some()
    }

    /// The events that the hook gets. Without a hook there are none.
    pub fn hook_events(&self) -> Vec<EventType> {
        match self.hook_url {
            Some(_) => self.hook_events.iter().flatten().copied().collect(),
            None => Vec::new(),
        }
    }
}

/// Reads a URL that is called as it is, so it may have a query and end in a slash.
fn hook_url(text: &str) -> Result<String, String> {
    let mut url = match Url::parse(text.trim()) {
        Ok(url) if matches!(url.scheme(), "http" | "https") => url,
        _ => return Err("expected a URL that starts with http:// or https://".into()),
    };
    if url.password().is_some() || !url.username().is_empty() {
        return Err("expected a URL with no user or password in it; each call is signed instead".into());
    }
    url.set_fragment(None);
    Ok(url.into())
}

fn event_type(text: &str) -> Result<ListedEvent, String> {
    let name = text.trim().to_ascii_lowercase();
    if name == "none" || name.is_empty() {
        return Ok(None);
    }
    match EventType::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(kind) => Ok(Some(kind)),
        None => Err(format!("expected some of {}", ALL_EVENTS.replace(',', ", "))),
    }
}
