//! Attachments. Each is a row of its record that holds a File, or only an address.

use std::collections::BTreeSet;

use chunkvault_wire::adapters::Answer;
use chunkvault_wire::etag::{self, Comparison};
use chunkvault_wire::maximo::{DOCLINKS, Upload};
use chunkvault_wire::text::escape_for_request_line;
use serde_json::{Value, json};

use super::Maximo;
use super::address::Addressed;
use super::render::with_offset;
use crate::error::{ItemError, Result, not_implemented};
use crate::model::{Action, FILE, Item, Link, Parent, RELATED, Seq, media_type};
use crate::protocols::adapters::{Object, draft_for};

/// The type of the rows.
pub const ATTACHMENT: &str = "Doclinks";
/// An attachment's number is its row number plus this. One client rewrites links by substring, and needs a long one.
const FIRST_NUMBER: i64 = 900_000_000;
const UNKNOWN_MEDIA_TYPE: &str = "application/octet-stream";
/// What clients send whatever the file is. With one of these, the file's name decides.
const HABITUAL_MEDIA_TYPES: [&str; 3] = [UNKNOWN_MEDIA_TYPE, "application/json", "application/x-www-form-urlencoded"];
const URL_MEDIA_TYPE: &str = "text/uri-list";
/// Maximo's settings for an attachment, which have no meaning here.
const FIXED_FLAGS: [(&str, bool); 6] = [
    ("addinfo", false),
    ("show", false),
    ("upload", false),
    ("copylinktowo", false),
    ("getlatestversion", true),
    ("printthrulink", false),
];

/// An attachment as it is stored.
pub struct Stored {
    pub row: Item,
    /// None for an address.
    pub file: Option<Item>,
    href: String,
    description_href: String,
}

fn number_of(row: &Item) -> i64 {
    FIRST_NUMBER + row.seq
}

impl Stored {
    fn new(record_href: &str, row: Item, file: Option<Item>) -> Self {
        let number = number_of(&row);
        let href = format!("{record_href}/{DOCLINKS}/{number}");
        Self { row, file, href, description_href: format!("{record_href}/{DOCLINKS}/meta/{number}") }
    }

    pub fn text(&self, name: &str) -> String {
        self.row.text(name).unwrap_or_default()
    }

    /// Returns the name of the file, or the address.
    pub fn name(&self) -> String {
        self.file.as_ref().map_or_else(|| self.text("url"), |file| file.text("filename").unwrap_or_default())
    }

    pub fn title(&self) -> String {
        self.row.text("title").unwrap_or_else(|| self.name())
    }

    fn url_type(&self) -> &'static str {
        if self.file.is_some() { "FILE" } else { "URL" }
    }

    fn media_type(&self) -> String {
        let by_name = if self.file.is_some() { media_type(&self.name()) } else { return URL_MEDIA_TYPE.into() };
        let stated = self.text("content_type");
        let essence = stated.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
        let is_habit = HABITUAL_MEDIA_TYPES.contains(&essence.as_str()) && by_name != UNKNOWN_MEDIA_TYPE;
        if is_habit || !essence.contains('/') { by_name.into() } else { stated }
    }

    fn with_link(&self, answer: Answer) -> Answer {
        answer.with("Link", format!("<{}>; rel=\"describes\"", self.description_href))
    }
}

/// Reading.
impl Maximo<'_> {
    pub(super) fn get_attachments(&self, record: &Addressed) -> Result<Answer> {
        if self.query.options.filter.is_some() || !self.query.options.order.is_empty() {
            return not_implemented("a condition or an order on the list of attachments");
        }
        let list = self.attachment_list(&record.item, &record.href)?;
        if self.query.paging.is_only_a_count {
            let count = list.values().find_map(Value::as_array).map(Vec::len);
            return Ok(Answer::json(200, &json!({ self.form.oslc("totalCount"): count })));
        }
        Ok(Answer::json(200, &list))
    }

    pub(super) fn attachment_list(&self, record: &Item, record_href: &str) -> Result<Object> {
        let mut members = Vec::new();
        self.each_attachment(record, record_href, &mut |stored| {
            let mut member = Object::new();
            self.session.set_member(&mut member, self.form.about(), stored.href.as_str())?;
            member.insert(self.form.name("wdrs", "describedBy"), self.description(record, &stored)?.into());
            members.push(Value::from(member));
            Ok(())
        })?;
        let mut list = Object::new();
        self.session.set_member(&mut list, self.form.about(), format!("{record_href}/{DOCLINKS}"))?;
        self.session.set_member(&mut list, self.form.name("rdfs", "member"), members)?;
        Ok(list)
    }

    /// Returns a record's attachments as a request gives them, each file with its bytes.
    pub(super) fn inline_attachments(&self, record: &Item, record_href: &str) -> Result<Vec<Value>> {
        let mut entries = Vec::new();
        self.each_attachment(record, record_href, &mut |stored| {
            let mut entry = Object::new();
            self.session.set_member(&mut entry, self.form.about(), stored.href.as_str())?;
            let mut fields = vec![
                ("urltype", stored.url_type().into()),
                ("doctype", stored.text("doctype")),
                ("urlname", stored.name()),
                ("document", stored.title()),
                ("title", stored.title()),
                ("description", stored.text("description")),
            ];
            fields.extend(stored.file.as_ref().map(|file| ("documentdata", self.marker.place_of(file))));
            for (name, text) in fields {
                self.session.set_member(&mut entry, self.form.field(name), text)?;
            }
            entries.push(entry.into());
            Ok(())
        })?;
        Ok(entries)
    }

    pub(super) fn get_description(&self, record: &Addressed, number: u64) -> Result<Answer> {
        Ok(Answer::json(200, &self.description(&record.item, &self.attachment(&record.item, &record.href, number)?)?))
    }

    pub(super) fn download(&self, record: &Addressed, number: u64) -> Result<Answer> {
        let stored = self.attachment(&record.item, &record.href, number)?;
        let answer = match &stored.file {
            Some(file) => Answer { download: file.id.parse().ok(), ..Answer::empty(200) },
            None => Answer { body: format!("{}\r\n", stored.name()).into(), ..Answer::empty(200) },
        };
        Ok(stored.with_link(answer).with("Content-Type", stored.media_type()))
    }

    fn description(&self, record: &Item, stored: &Stored) -> Result<Object> {
        let form = self.form;
        let row = &stored.row;
        let size = stored.file.as_ref().and_then(|file| file.value("file_size")).unwrap_or(0.into());
        let media_type = stored.media_type();
        let essence = escape_for_request_line(media_type.split(';').next().unwrap_or_default().trim());
        let mut format = form.link(&format!("http://purl.org/NET/mediatypes/{essence}"));
        format[form.name("rdfs", "label")] = media_type.into();

        let mut fields = vec![
            ("identifier", number_of(row).to_string().into()),
            ("fileName", if stored.file.is_some() { stored.name() } else { stored.title() }.into()),
            ("attachmentSize", size),
            ("docType", stored.text("doctype").into()),
            ("urlType", stored.url_type().into()),
            ("format", format),
            ("created", with_offset(row.value("created_on").into())),
            ("modified", with_offset(row.value("modified_on").into())),
            ("createby", self.login_behind(row, "created_by_id")?.into()),
            ("changeby", self.login_behind(row, "modified_by_id")?.into()),
            ("ownertable", owner_table(record).into()),
            ("ownerid", json!(record.seq)),
            ("docinfoid", json!(row.seq)),
            ("weblink", if stored.file.is_some() { stored.href.clone() } else { stored.name() }.into()),
        ];
        fields.extend(stored.file.as_ref().map(|file| ("fileId", file.id.as_str().into())));
        fields.extend(FIXED_FLAGS.map(|(name, flag)| (name, flag.into())));

        self.session.count_item_in_reply(row)?;
        let mut object = Object::new();
        self.session.set_member(&mut object, form.about(), stored.description_href.as_str())?;
        self.session.set_member(&mut object, form.name("dcterms", "title"), stored.title())?;
        self.session.set_member(&mut object, form.name("dcterms", "description"), stored.text("description"))?;
        for (name, value) in fields {
            self.session.set_member(&mut object, form.field(name), value)?;
        }
        Ok(object)
    }

    fn login_behind(&self, row: &Item, link: &str) -> Result<String> {
        Ok(match self.session.link(row, link)? {
            Link::To(user) => user.text("login_name").unwrap_or_default(),
            Link::Unset | Link::Hidden => String::new(),
        })
    }

    fn each_attachment(&self, record: &Item, href: &str, visit: &mut dyn FnMut(Stored) -> Result<()>) -> Result<()> {
        for seq in self.session.readable_rows(record, ATTACHMENT)? {
            if let Some(stored) = self.stored(href, self.session.load(seq)?)? {
                visit(stored)?;
            }
        }
        Ok(())
    }

    pub(super) fn attachment(&self, record: &Item, href: &str, number: u64) -> Result<Stored> {
        let row = self.attachment_row(record, number)?;
        self.stored(href, row)?.ok_or_else(|| no_attachment(number))
    }

    /// Returns the row of an attachment. A number from an earlier generation of the record finds it too.
    fn attachment_row(&self, record: &Item, number: u64) -> Result<Item> {
        let seq = Seq::try_from(number).unwrap_or_default() - FIRST_NUMBER;
        let row = self.session.readable(seq)?.filter(|row| row.is(ATTACHMENT));
        let row = row.map(|row| self.session.as_row_of(record, row)).transpose()?.flatten();
        row.ok_or_else(|| no_attachment(number))
    }

    /// It gives none for a row whose File the caller may not read.
    fn stored(&self, record_href: &str, row: Item) -> Result<Option<Stored>> {
        Ok(match self.session.link(&row, RELATED)? {
            Link::To(file) if file.is(FILE) => Some(Stored::new(record_href, row, Some(*file))),
            Link::Unset => Some(Stored::new(record_href, row, None)),
            Link::To(_) | Link::Hidden => None,
        })
    }
}

/// Changing.
impl Maximo<'_> {
    pub(super) fn upload(&self, record: Addressed, upload: &Upload<'_>) -> Result<Answer> {
        self.session.require_may_edit(&record.item)?;
        self.require_match(&record.item)?;
        if self.request.is_trial {
            return Ok(Answer::empty(204));
        }
        let attachment = upload.attachment(self.request.files.first().map(|file| file.id))?;
        let source = self.session.open_for_new_row(record.item)?;
        let draft = self.attachment_draft(&attachment)?;
        let row = self.session.save(ATTACHMENT, &draft, Some(Parent::existing(&source)))?;

        let stored = Stored::new(&record.href, row, None);
        Ok(stored.with_link(Answer::empty(201)).with("Location", &stored.href))
    }

    pub(super) fn delete_attachment(&self, record: &Item, number: u64) -> Result<()> {
        let record = self.session.open_for_new_row(record.clone())?;
        let row = self.attachment_row(&record, number)?;
        if !self.session.delete_with_file(&row, &record)? {
            let parent = Some(Parent::existing(&record));
            self.session.apply(ATTACHMENT, &draft_for(&row, Action::Delete), Action::Delete, parent)?;
        }
        Ok(())
    }

    /// An If-Match may name the record, or the bytes as their download has.
    pub(super) fn require_match_of_attachment(&self, record: &Addressed, number: u64) -> Result<()> {
        let digest = self.attachment(&record.item, &record.href, number)?.file.and_then(|file| file.xxh3);
        match self.request.header("if-match").zip(digest) {
            Some((tags, digest)) if etag::lists(tags, &digest.to_string(), Comparison::Weak) => Ok(()),
            _ => self.require_match(&record.item),
        }
    }

    /// Returns what the attachments of a record hold, in all of its generations.
    pub(super) fn attached_files(&self, record: &Item) -> Result<BTreeSet<Seq>> {
        let mut files = BTreeSet::new();
        for generation in self.session.history_of(record)? {
            for seq in self.session.readable_rows(&self.session.load_bare(generation)?, ATTACHMENT)? {
                files.extend(self.session.load_bare(seq)?.related);
            }
        }
        Ok(files)
    }
}

/// Returns the name of the table in which Maximo would keep a record.
fn owner_table(record: &Item) -> String {
    match record.kind.to_lowercase().as_str() {
        "mxwo" => "WORKORDER".into(),
        "mxoperloc" => "LOCATIONS".into(),
        kind => kind.strip_prefix("mx").unwrap_or(kind).to_uppercase(),
    }
}

fn no_attachment(number: u64) -> ItemError {
    ItemError::NotFound(format!("the record has no attachment {number}"))
}
