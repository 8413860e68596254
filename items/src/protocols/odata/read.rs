//! GET.

use chunkvault_wire::odata::options::BOOKMARK_PREFIX;
use chunkvault_wire::odata::{path, preference};
use chunkvault_wire::text::{unsigned, url_mend};
use serde_json::json;

use super::Operation;
use super::entity::{Entity, List};
use super::resource::{Resource, Suffix, scope};
use crate::error::{Result, bad_request};
use crate::model::{Bookmark, FILE, Item, Link, Readable, Scope, Session, text_of};
use crate::protocols::reply::Reply;

const MAX_PAGE_ITEMS: u64 = 1000;
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

pub enum Got {
    Reply(Reply),
    Download(Box<Readable>),
}

impl Session<'_> {
    pub fn reply_to_get(&self, operation: &Operation) -> Result<Got> {
        let options = &operation.options;
        if operation.path.is_empty() {
            return Ok(Got::Reply(Reply::json(
                200,
                &json!({ "@odata.context": format!("{}$metadata", self.service_root()), "value": [] }),
            )));
        }
        let reply = match self.resolve(&operation.path, &Default::default())? {
            (Resource::Set { kind, source }, Suffix::Count) => Reply::new(
                200,
                PLAIN_TEXT,
                self.count(&scope(&kind, source.as_ref()), options.filter.as_ref())?.to_string(),
            ),
            (Resource::Set { kind, source }, suffix @ (Suffix::None | Suffix::Ref)) => {
                self.page(&scope(&kind, source.as_ref()), operation, suffix)?
            }
            (Resource::Property(item, name), suffix @ (Suffix::None | Suffix::Value | Suffix::Ref))
                if matches!(self.link(&item, &name)?, Link::Unset) =>
            {
                self.property(&item, &name, suffix)?
            }
            (resource, suffix) => match (self.entity(resource)?, suffix) {
                (item, Suffix::None) => {
                    self.require_match(operation, Some(&item))?;
                    // The tag does not cover what is expanded.
                    let reply = match options.expand.is_empty() && self.is_known_to_caller(operation, &item)? {
                        true => Reply::empty(304),
                        false => Reply::json_text(200, self.render_alone(&item, options)?),
                    };
                    self.tagged(reply, &item)?
                }
                (item, Suffix::Ref) => {
                    let mut reference = self.with_context("$ref", &Default::default(), "");
                    reference.plain.insert("@odata.id".into(), item.url().into());
                    Reply::json(200, &reference.plain)
                }
                (item, Suffix::Value) if item.is(FILE) => return Ok(Got::Download(Box::new(self.download_of(&item)?))),
                (_, Suffix::Value) => return bad_request("$value follows a File or a plain property"),
                (_, Suffix::Count) => return bad_request("$count follows a set"),
            },
        };
        Ok(Got::Reply(reply))
    }

    pub(super) fn property(&self, item: &Item, name: &str, suffix: Suffix) -> Result<Reply> {
        let Some(value) = self.shown_value(item, name).filter(|value| !value.is_null()) else {
            return Ok(Reply::empty(204));
        };
        match suffix {
            Suffix::Value => Ok(Reply::new(200, PLAIN_TEXT, text_of(&value).unwrap_or_default())),
            Suffix::None => {
                let mut body = self.with_context(&item.kind, &Default::default(), &format!("/$entity/{name}"));
                body.plain.insert("value".into(), value);
                Ok(Reply::json(200, &body.plain))
            }
            _ => bad_request(format!("{name} is a plain property, and has no $ref")),
        }
    }

    /// One page of the window that `$skip` and `$top` leave.
    fn page(&self, scope: &Scope, operation: &Operation, suffix: Suffix) -> Result<Reply> {
        let options = &operation.options;
        let wished = preference(&operation.prefer, "odata.maxpagesize").and_then(unsigned).filter(|size| *size > 0);
        let page_items = wished.unwrap_or(MAX_PAGE_ITEMS).min(MAX_PAGE_ITEMS);
        let mut bookmark = Bookmark::of(options)?;
        let wanted = options.top.map_or(u64::MAX, |top| top.saturating_sub(bookmark.shown.into()));
        // One more than fits tells whether another page follows.
        let mut candidates = self.candidates(scope, options, &bookmark, wanted.min(page_items + 1) as usize)?;
        let mut entities = List::default();
        let load = |seq| if suffix == Suffix::Ref { self.load_bare(seq) } else { self.load(seq) };
        for candidate in candidates.iter_mut().take(page_items as usize) {
            let item = candidate.item.take().map_or_else(|| load(candidate.seq), Ok)?;
            entities.push(&match suffix {
                Suffix::Ref => json!({ "@odata.id": item.url() }).to_string(),
                _ => self.render(&item, options, Entity::default())?,
            });
            if self.reply_is_long() {
                break;
            }
        }
        let mut body =
            self.with_context(if suffix == Suffix::Ref { "Collection($ref)" } else { &scope.kind }, options, "");
        if options.count {
            let count = bookmark.count.map_or_else(|| self.count(scope, options.filter.as_ref()), Ok)?;
            bookmark.count = Some(count);
            body.plain.insert("@odata.count".into(), count.into());
        }
        if entities.length < candidates.len() {
            let next = self.bookmark_after(&candidates[..entities.length], scope, options, &bookmark)?;
            body.plain.insert("@odata.nextLink".into(), self.next_link(&operation.url, &next).into());
        }
        body.nest("value", entities.into_json());
        let reply = Reply::json_text(200, body.into_json());
        Ok(match wished {
            Some(_) => reply.with("Preference-Applied", format!("odata.maxpagesize={page_items}")),
            None => reply,
        })
    }

    fn next_link(&self, url: &str, next: &Bookmark) -> String {
        let (resource, query) = path::split_query(url);
        let is_kept =
            |pair: &&str| !pair.is_empty() && chunkvault_wire::text::query_value(pair, "$skiptoken").is_none();
        let kept: String = query.split('&').filter(is_kept).flat_map(|pair| [pair, "&"]).collect();
        url_mend(&format!("{}{resource}?{kept}$skiptoken={BOOKMARK_PREFIX}{}", self.service_root(), next.to_text()))
    }
}
