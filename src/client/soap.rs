//! What a transaction's calls send and get back on the SOAP route, which .NET clients use.

use chunkvault_base::FileId;
use chunkvault_wire::{soap, xml};

use super::transaction::NamedFile;

/// A reply that is nested deeper than this is not read.
const MAX_REPLY_NESTING: usize = 64;

/// What a SOAP reply says.
pub enum Answer {
    /// The text of its `Result` element.
    Result(String),
    Fault {
        code: String,
        message: String,
    },
}

/// Reads a reply. Returns none if it is no SOAP envelope with a result or a fault.
pub fn read_answer(reply: &[u8]) -> Option<Answer> {
    let document = xml::parse(reply, MAX_REPLY_NESTING).ok()?;
    let body = soap::body(&document.root)?;
    let Some(fault) = body.child("Fault") else { return Some(Answer::Result(body.child("Result")?.text.clone())) };

    let text_of = |name| fault.child(name).map(|element| element.text.clone()).unwrap_or_default();
    Some(Answer::Fault { code: text_of("faultcode"), message: text_of("faultstring") })
}

/// Returns the content type and the body of a commit that creates a File for each of these files.
pub fn commit_form(files: &[NamedFile<'_>]) -> (String, String) {
    let mut items = String::new();
    for NamedFile { id, name, size, .. } in files {
        let properties = format!("<filename>{}</filename><file_size>{size}</file_size>", xml::escape(name));
        items += &format!(r#"<Item type="File" action="add" id="{id}">{properties}</Item>"#);
    }
    let wrapper = if files.len() == 1 { "ApplyItem" } else { "AML" };
    let aml = soap::envelope(&format!("<{wrapper}>{items}</{wrapper}>"));

    let boundary = FileId(rand::random());
    let form =
        format!("--{boundary}\r\nContent-Disposition: form-data; name=\"XMLData\"\r\n\r\n{aml}\r\n--{boundary}--\r\n");
    (format!("multipart/form-data; boundary={boundary}"), form)
}
