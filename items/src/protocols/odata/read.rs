//! GET: of the documents that describe the service, a page of a set, one item, or one property.

use chunkvault_wire::odata::options::{BOOKMARK_PREFIX, Options};
use chunkvault_wire::odata::{path, preference};
use chunkvault_wire::text::{escape_for_request_line, parse_unsigned, query_value};
use serde_json::json;

use super::entity::{Entity, List};
use super::operation::Operation;
use super::resource::{References, Resource, Suffix, Way, scope};
use crate::error::{Result, bad_request, not_implemented};
use crate::model::{Bookmark, Download, FILE, Item, Link, Scope, Session, text_of};
use crate::protocols::reply::Reply;

const MAX_PAGE_ITEMS: u64 = 1000;
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// What a GET has led to.
pub enum Got {
    Reply(Reply),
    /// A File's bytes. The redirect to them is made outside the transaction, since it may probe the vaults.
    Download(Box<Download>),
}

impl Session<'_> {
    /// Answers a GET or a HEAD.
    pub(super) fn reply_to_get(&self, operation: &Operation) -> Result<Got> {
        if operation.path.is_empty() {
            return self.service_document().map(Got::Reply);
        }
        if operation.is_for_metadata() {
            return self.metadata().map(Got::Reply);
        }
        if operation.method_name().is_some() {
            return not_implemented("calling a method with GET, as an OData function,");
        }
        let (resource, suffix) = self.resolve(&operation.path, &References::new())?;
        let reply = match (resource, suffix) {
            (Resource::Set { kind, source }, Suffix::Count) => {
                let count = self.count(&scope(&kind, source.as_ref()), operation.options.filter.as_ref())?;
                Reply::new(200, PLAIN_TEXT, count.to_string())
            }
            (Resource::Set { kind, source }, Suffix::None | Suffix::Ref) => {
                self.page(&scope(&kind, source.as_ref()), operation, suffix)?
            }
            (Resource::Property(item, name), Suffix::None | Suffix::Value | Suffix::Ref)
                if matches!(self.link(&item, &name)?, Link::Unset) =>
            {
                self.property(&item, &name, suffix)?
            }
            (resource, _) => {
                let way = self.way_of(&operation.path, Some(&resource))?;
                return self.get_item(&self.entity(resource)?, operation, suffix, &way);
            }
        };
        Ok(Got::Reply(reply))
    }

    fn get_item(&self, item: &Item, operation: &Operation, suffix: Suffix, way: &Way) -> Result<Got> {
        match suffix {
            Suffix::None => Ok(Got::Reply(self.whole_item(item, operation, way)?)),
            Suffix::Ref => {
                let mut reference = self.with_context("$ref", &Options::default(), "");
                reference.set("@odata.id", item.url());
                Ok(Got::Reply(Reply::json(200, &reference.plain)))
            }
            Suffix::Value if item.is(FILE) => Ok(Got::Download(Box::new(self.download_of(item)?))),
            Suffix::Value => bad_request("$value follows a File or a plain property"),
            Suffix::Count => bad_request("$count follows a set"),
        }
    }

    fn whole_item(&self, item: &Item, operation: &Operation, way: &Way) -> Result<Reply> {
        self.require_match(operation, Some(item))?;
        // The tag does not cover what is expanded.
        let is_unchanged = operation.options.expand.is_empty() && self.is_known_to_caller(operation, item)?;
        let reply = if is_unchanged {
            Reply::empty(304)
        } else {
            Reply::json_text(200, self.render_alone(item, &operation.options, way)?)
        };
        self.tagged(reply, item)
    }

    /// Answers with one plain property, as JSON or as raw text.
    pub(super) fn property(&self, item: &Item, name: &str, suffix: Suffix) -> Result<Reply> {
        let Some(value) = self.shown_value(item, name)?.filter(|value| !value.is_null()) else {
            return Ok(Reply::empty(204));
        };
        match suffix {
            Suffix::Value => Ok(Reply::new(200, PLAIN_TEXT, text_of(&value).unwrap_or_default())),
            Suffix::None => {
                let mut body = self.with_context(&item.kind, &Options::default(), &format!("/$entity/{name}"));
                body.set("value", value);
                Ok(Reply::json(200, &body.plain))
            }
            Suffix::Ref | Suffix::Count => bad_request(format!("{name} is a plain property, and has no $ref")),
        }
    }

    /// Answers with one page of the window that `$skip` and `$top` leave.
    fn page(&self, scope: &Scope, operation: &Operation, suffix: Suffix) -> Result<Reply> {
        let options = &operation.options;
        let wished_items =
            preference(&operation.prefer, "odata.maxpagesize").and_then(parse_unsigned).filter(|size| *size > 0);
        let page_items = wished_items.unwrap_or(MAX_PAGE_ITEMS).min(MAX_PAGE_ITEMS);
        let mut bookmark = Bookmark::of(options)?;
        let items_left = options.top.map_or(u64::MAX, |top| top.saturating_sub(bookmark.shown.into()));
        // One more than fits tells whether another page follows.
        let mut candidates = self.candidates(scope, options, &bookmark, items_left.min(page_items + 1) as usize)?;

        let is_poly = self.is_poly(&scope.kind)?;
        let mut entities = List::default();
        for candidate in candidates.iter_mut().take(page_items as usize) {
            let item = match candidate.item.take() {
                Some(loaded) => loaded,
                None if suffix == Suffix::Ref => self.load_bare(candidate.seq)?,
                None => self.load(candidate.seq)?,
            };
            let json = match suffix {
                Suffix::Ref => json!({ "@odata.id": item.url() }).to_string(),
                _ => self.render(&item, options, Entity::default().typed_if(is_poly, &item.kind))?,
            };
            entities.push(&json);
            if self.reply_is_long() {
                break;
            }
        }

        let kind = if suffix == Suffix::Ref { "Collection($ref)" } else { &scope.kind };
        let mut body = self.with_context(kind, options, "");
        if options.count {
            // The set is counted for its first page, and the bookmark carries the count on.
            let count = match bookmark.count {
                Some(count) => count,
                None => self.count(scope, options.filter.as_ref())?,
            };
            bookmark.count = Some(count);
            body.set("@odata.count", count);
        }
        if entities.length < candidates.len() {
            let next = self.bookmark_after(&candidates[..entities.length], scope, options, &bookmark)?;
            body.set("@odata.nextLink", self.next_link(&operation.url, &next));
        }
        body.nest("value", entities.into_json());

        let reply = Reply::json_text(200, body.into_json());
        if wished_items.is_none() {
            return Ok(reply);
        }
        Ok(reply.with("Preference-Applied", format!("odata.maxpagesize={page_items}")))
    }

    /// Returns the request's own URL, with the bookmark as its `$skiptoken`.
    fn next_link(&self, url: &str, next: &Bookmark) -> String {
        let (resource, query) = path::split_query(url);
        let mut link = format!("{}{resource}?", self.service_root());
        for pair in query.split('&') {
            if !pair.is_empty() && query_value(pair, "$skiptoken").is_none() {
                link.push_str(pair);
                link.push('&');
            }
        }
        escape_for_request_line(&format!("{link}$skiptoken={BOOKMARK_PREFIX}{}", next.to_text()))
    }
}
