//! The calls about files and folders at paths, which only the built-in item server has.

use std::collections::VecDeque;

use bytes::Bytes;
use chunkvault_wire::folders::requests::{Call, History, List, Trash};
use chunkvault_wire::folders::{Entry, FOLDERS_PATH, Page, VaultPath};
use http::Method;

use super::{Client, ClientError, Result, parse_json};

/// The entries of a folder, which are fetched a page at a time. All pages show the same moment.
pub struct Entries<'a> {
    client: &'a Client,
    /// What the listed path itself is.
    pub top: Entry,
    page: VecDeque<Entry>,
    /// The request for the next page, if there is one.
    next: Option<List>,
}

impl Client {
    /// Makes one call, with no second try.
    pub async fn call<C: Call>(&self, call: &C) -> Result<C::Reply> {
        let mut request = self.json_request(Method::POST, &format!("/Server{FOLDERS_PATH}/{}", C::NAME), None)?;
        *request.body_mut() = Bytes::from(serde_json::to_vec(call).unwrap_or_default());
        parse_json(&self.send(&request).await?)
    }

    /// Starts to list a folder. For a file, the list is empty.
    pub async fn list(&self, request: List) -> Result<Entries<'_>> {
        let listing = self.retrying(|| self.call(&request)).await?;
        // A list that someone has made up must not lead a caller out of the folder that it has asked for.
        let is_inside = |entry: &Entry| entry.path.below(&request.path).is_some_and(|way| !way.is_empty());
        if listing.entry.path != request.path || !listing.entries.iter().all(is_inside) {
            return Err(ClientError::Other(format!("the server has listed what is not in {}", request.path)));
        }
        let next = listing.next.map(|after| List { after: Some(after), mark: Some(listing.mark), ..request });
        Ok(Entries { client: self, top: listing.entry, page: listing.entries.into(), next })
    }

    /// Does the same, but returns none if nothing is at the path.
    pub async fn list_if_present(&self, request: List) -> Result<Option<Entries<'_>>> {
        match self.list(request).await {
            Err(error) if error.code() == Some("not_found") => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Returns what is at a path, if anything is.
    pub async fn entry(&self, path: &VaultPath) -> Result<Option<Entry>> {
        let entries = self.list_if_present(List { path: path.clone(), limit: Some(0), ..List::default() }).await?;
        Ok(entries.map(|entries| entries.top))
    }

    /// Returns the versions of a file, oldest first.
    pub async fn versions(&self, path: &VaultPath) -> Result<Vec<Entry>> {
        self.all_pages(|after| History { path: path.clone(), after }).await
    }

    /// Returns the deleted files and folders that the user may restore, newest first.
    pub async fn deleted_entries(&self) -> Result<Vec<Entry>> {
        self.all_pages(|after| Trash { after }).await
    }

    /// Returns the entries of all pages. `page_after` makes the request for one.
    pub async fn all_pages<C: Call<Reply = Page>>(&self, page_after: impl Fn(Option<i64>) -> C) -> Result<Vec<Entry>> {
        let mut all = Vec::new();
        let mut request = page_after(None);
        loop {
            let page = self.retrying(|| self.call(&request)).await?;
            all.extend(page.entries);
            let Some(next) = page.next else { return Ok(all) };
            request = page_after(Some(next));
        }
    }
}

impl Entries<'_> {
    /// Returns the next entry, and leaves it to be taken.
    pub async fn peek(&mut self) -> Result<Option<&Entry>> {
        while self.page.is_empty()
            && let Some(request) = self.next.take()
        {
            *self = self.client.list(request).await?;
        }
        Ok(self.page.front())
    }

    /// Takes the next entry.
    pub async fn next(&mut self) -> Result<Option<Entry>> {
        self.peek().await?;
        Ok(self.page.pop_front())
    }
}
