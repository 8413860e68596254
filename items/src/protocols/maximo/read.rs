//! GET: of a page of a set or of a child's rows, and of one record or row.

use chunkvault_wire::adapters::{Answer, query_without};
use chunkvault_wire::maximo::{PAGE_NUMBER, Part, STABLE_ID, Selection, Set, link_segment};
use chunkvault_wire::odata::options::Options;
use chunkvault_wire::text::escape_for_request_line;
use serde_json::{Value, json};

use super::Maximo;
use super::address::{Addressed, keyed, row_href, row_type};
use super::render::Shown;
use crate::error::{Result, bad_request};
use crate::model::{Bookmark, Item, Scope, Seq, Start, type_name};
use crate::protocols::adapters::Object;

/// The members of one page.
struct Page {
    seqs: Vec<Seq>,
    has_next: bool,
    /// For a cursor: where the next page starts.
    bookmark: Option<String>,
}

impl Maximo<'_> {
    pub(super) fn get_set(&self, set: &Set) -> Result<Answer> {
        let mut options = self.query.options.clone();
        options.filter = options.filter.map(|filter| self.session.by_way_of_keys(keyed(set), filter)).transpose()?;
        let scope = Scope { kind: type_name(&set.kind)?, source: None };
        self.list(&self.set_href(set), &scope, &options, Some(set), &|record| self.record_href(set, record))
    }

    pub(super) fn get_part(&self, record: Addressed, part: &Part) -> Result<Answer> {
        match part {
            Part::Row(steps) => {
                let addressed = self.row(record, steps)?;
                let everything = Selection::ALL;
                let selection = self.query.selection.as_ref().unwrap_or(&everything);
                let answer = Answer::json(200, &self.render(Shown::of(&addressed), selection)?);
                Ok(self.marker.mark(answer).with("ETag", self.rowstamp(&addressed.item)?))
            }
            Part::Rows(steps, child) => self.get_rows(&self.row(record, steps)?, child),
            Part::Attachments => self.get_attachments(&record),
            Part::Attachment(number) => self.download(&record, *number),
            Part::Description(number) => self.get_description(&record, *number),
        }
    }

    fn get_rows(&self, source: &Addressed, child: &str) -> Result<Answer> {
        let scope = Scope { kind: row_type(child)?, source: Some(source.item.seq) };
        let href = format!("{}/{}", source.href, link_segment(child));
        self.list(&href, &scope, &self.query.options, None, &|row| Ok(row_href(&source.href, child, row)))
    }

    /// `set` is that of the members, if they are records.
    fn list(
        &self,
        href: &str,
        scope: &Scope,
        options: &Options,
        set: Option<&Set>,
        href_of: &dyn Fn(&Item) -> Result<String>,
    ) -> Result<Answer> {
        let form = self.form;
        let paging = &self.query.paging;
        let count = || self.session.count(scope, options.filter.as_ref());
        if paging.is_only_a_count {
            return Ok(Answer::json(200, &json!({ form.oslc("totalCount"): count()? })));
        }

        let page = if paging.is_stable { self.page_of_cursor(scope, options)? } else { self.page(scope, options)? };
        let mut members = Vec::new();
        for seq in &page.seqs {
            let member = self.session.load(*seq)?;
            let member_href = href_of(&member)?;
            members.push(match &self.query.selection {
                Some(selection) => self.render(Shown::new(&member, &member_href, set), selection)?.into(),
                None => self.link_to(&member_href)?,
            });
        }

        let mut info = self.links_of_page(href, &page);
        if paging.has_totals {
            let count = count()?;
            info.insert(form.oslc("totalCount"), count.into());
            info.insert(form.oslc("totalPages"), count.div_ceil(paging.size.into()).into());
        }
        let mut body = Object::new();
        body.insert(form.name("rdfs", "member"), members.into());
        body.insert(form.about().into(), href.into());
        body.insert(form.oslc("responseInfo"), info.into());
        Ok(self.marker.mark(Answer::json(200, &body)))
    }

    fn page(&self, scope: &Scope, options: &Options) -> Result<Page> {
        let size = u64::from(self.query.paging.size);
        let skipped = u64::from(self.query.paging.number - 1) * size;
        // One more than fits tells whether another page follows.
        let mut seqs = self.session.select(scope, options, Start::Offset(skipped), size + 1)?;
        let has_next = seqs.len() as u64 > size;
        seqs.truncate(size as usize);
        Ok(Page { seqs, has_next, bookmark: None })
    }

    fn page_of_cursor(&self, scope: &Scope, options: &Options) -> Result<Page> {
        let Ok(from) = Bookmark::of(options) else {
            return bad_request(format!("{STABLE_ID} must be what nextPage gave for the same query"));
        };
        if options.bookmark.is_none() && self.query.paging.number > 1 {
            return bad_request("with stablepaging, a later page is reached only by nextPage");
        }
        let size = self.query.paging.size as usize;
        let mut candidates = self.session.candidates(scope, options, &from, size + 1)?;
        let has_next = candidates.len() > size;
        candidates.truncate(size);

        let mut bookmark = None;
        if has_next {
            bookmark = Some(self.session.bookmark_after(&candidates, scope, options, &from)?.to_text());
        }
        Ok(Page { seqs: candidates.iter().map(|candidate| candidate.seq).collect(), has_next, bookmark })
    }

    /// The vault has taken any credentials out of the query.
    fn links_of_page(&self, href: &str, page: &Page) -> Object {
        let form = self.form;
        let number = u64::from(self.query.paging.number);
        let with_query = |parts: &[&str]| {
            let query = query_without(&parts.join("&"), &[]);
            escape_for_request_line(&if query.is_empty() { href.into() } else { format!("{href}?{query}") })
        };
        let common = query_without(&self.request.query, &[PAGE_NUMBER, STABLE_ID]);
        let link = |number: u64, more: &str| -> Value {
            form.link(&with_query(&[&common, more, &format!("{PAGE_NUMBER}={number}")]))
        };

        let mut info = Object::new();
        info.insert(form.about().into(), with_query(&[&self.request.query]).into());
        info.insert("pagenum".into(), number.into());
        if page.has_next {
            let cursor = page.bookmark.as_ref().map(|bookmark| format!("{STABLE_ID}={bookmark}"));
            info.insert(form.oslc("nextPage"), link(number + 1, &cursor.unwrap_or_default()));
        }
        if number > 1 && !self.query.paging.is_stable {
            info.insert(form.oslc("previousPage"), link(number - 1, ""));
        }
        info
    }
}
