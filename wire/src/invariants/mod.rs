//! What must hold for each parser, whatever its input is.
//!
//! Each public function takes arbitrary bytes, and panics if an invariant is broken. The property tests and the fuzz
//! targets both call them, with the seeds in the folder of the same name under `fuzz/seeds`.
#![allow(clippy::panic, clippy::unwrap_used)]

mod adapters;

use base64::Engine;
use bytes::Bytes;
use chunkvault_base::{FileId, Md5, VaultId, Xxh3};

pub use self::adapters::{aris, maximo};
use crate::commit::{CommitBody, DeclaredFile, Forward, Measured, Measurements, WrittenCommit};
use crate::commit_aml::AmlCommit;
use crate::commit_batch::BatchCommit;
use crate::folders::VaultPath;
use crate::json::Json;
use crate::odata::filter::{Filter, Test};
use crate::odata::options::Options;
use crate::odata::{filter, path};
use crate::range::{ContentRange, RequestedRange, requested};
use crate::time::Timestamp;
use crate::{aml, batch, clamd, disposition, hook, language, odata, text, tus, xml};

/// The vault that the seeds name.
const VAULT: VaultId = VaultId(0x67BB_B920_4FE8_4A89_81ED_8313_049B_A06C);
/// The Content-Type of the seeds that are batches.
const MULTIPART: &str = "multipart/mixed; boundary=b";
const MAX_NESTING: usize = 64;

/// Checks the parsers of single headers: a range lies within its file, and what is written reads back the same.
pub fn headers(input: &[u8]) {
    let header = String::from_utf8_lossy(input);

    if let Ok(parsed) = ContentRange::parse(&header) {
        assert!(parsed.range.end <= parsed.file_size);
        assert!(parsed.file_size == 0 || !parsed.range.is_empty());
        assert_eq!(ContentRange::parse(&parsed.to_string()), Ok(parsed));
    }

    for size in [0, 1, 1000, u64::MAX] {
        if let RequestedRange::Part(range) = requested(&header, size) {
            assert!(range.start < range.end);
            assert!(range.end <= size);
        }
    }

    let written = disposition::attachment(&header);
    assert!(written.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    assert_eq!(disposition::file_name(&written).as_deref(), Some(&*header));

    if let Ok(path) = header.parse::<VaultPath>() {
        assert!(path.names().all(|name| !matches!(name, "" | "." | "..")));
        assert_eq!(path.as_str().parse(), Ok(path));
    }

    // These only have to return.
    _ = header.parse::<Timestamp>();
    _ = disposition::file_name(&header);
    _ = language::preferred(&header);
    _ = odata::preference(&header, "return");
}

/// Checks that a batch holds the same messages after it has been written and parsed again.
pub fn batch(input: &[u8]) {
    let Ok(parts) = batch::parse(MULTIPART, &Bytes::copy_from_slice(input), MAX_NESTING) else {
        return;
    };
    let messages = batch::flatten(parts.clone());

    // Nothing can be written for a part that has no first line.
    let all_have_a_first_line =
        messages.iter().all(|message| message.request_line().is_ok() || message.status().is_some());
    if !all_have_a_first_line {
        return;
    }

    let (content_type, body) = batch::write(&parts);
    let reparsed = batch::parse(&content_type, &body.into(), MAX_NESTING).unwrap();
    assert_eq!(batch::flatten(reparsed), messages);
}

/// Checks that JSON means the same after it has been parsed and written, both to this crate and to serde_json.
pub fn json(input: &[u8]) {
    let Ok(parsed) = Json::parse(input, MAX_NESTING) else {
        return;
    };
    let written = parsed.to_string();
    assert_eq!(Json::parse(written.as_bytes(), MAX_NESTING).as_ref(), Ok(&parsed));

    let read_with_serde = |text: &str| serde_json::from_str::<serde_json::Value>(text).ok();
    if let Some(original) = read_with_serde(&text::decode(input).unwrap()) {
        assert_eq!(read_with_serde(&written), Some(original));
    }
}

/// Checks that a commit in the form of an OData batch is forwarded faithfully.
pub fn commit_batch(input: &[u8]) {
    let body = Bytes::copy_from_slice(input);
    // The length serves as a coin toss, so that the inputs try both kinds of reply.
    let prefers_minimal = input.len().is_multiple_of(2);
    if let Ok(commit) = BatchCommit::parse(MULTIPART, &body, VAULT, prefers_minimal, MAX_NESTING) {
        assert_forwarded_faithfully(&commit);
    }
}

/// Checks that a commit in AML is forwarded faithfully, and that any text survives being escaped as XML.
pub fn commit_aml(input: &[u8]) {
    if let Ok(commit) = AmlCommit::parse(input, VAULT, MAX_NESTING) {
        assert_forwarded_faithfully(&commit);
    }

    let text = String::from_utf8_lossy(input).replace(is_forbidden_in_xml, "");
    let escaped = xml::escape(&text);
    let document = format!("<a b=\"{escaped}\">{escaped}</a>");
    let root = xml::parse(document.as_bytes(), MAX_NESTING).unwrap().root;
    assert_eq!(root.text, text);
    assert_eq!(root.attribute("b"), Some(text.as_str()));
}

fn is_forbidden_in_xml(character: char) -> bool {
    match character {
        '\t' | '\r' | '\n' => false,
        _ => matches!(character, ..' ' | '\u{fffe}' | '\u{ffff}'),
    }
}

/// Asserts that the forwarded commit parses again, and names the same files, each with its measured size and MD5.
fn assert_forwarded_faithfully(commit: &dyn CommitBody) {
    let declared = commit.files();
    let measurements: Measurements = declared.iter().map(|file| (file.id, measurement_of(file))).collect();

    // Forwarding adds levels of its own.
    let max_nesting = 2 * MAX_NESTING;
    let forward = commit.forward(&measurements);
    let WrittenCommit { content_type, body } = forward.write();
    let forwarded = match forward {
        Forward::Batch(_) => {
            BatchCommit::parse(&content_type, &body, VAULT, false, max_nesting).unwrap().files().to_vec()
        }
        Forward::Aml(_) => AmlCommit::parse(&body, VAULT, max_nesting).unwrap().files().to_vec(),
        Forward::Adapter(_) => unreachable!("an adapter's commit is not parsed from a body"),
    };

    assert_eq!(forwarded.len(), declared.len());
    for (before, after) in declared.iter().zip(forwarded) {
        let measured = measurement_of(before);
        assert_eq!(after.id, before.id);
        assert_eq!(after.name, before.name);
        assert_eq!(after.size, Some(measured.size));
        assert_eq!(after.md5, measured.md5);
    }
}

/// Makes up a measurement that agrees with whatever the file declares.
fn measurement_of(file: &DeclaredFile) -> Measured {
    Measured { size: file.size.unwrap_or(7), md5: file.md5.or(Some(Md5(1))), xxh3: Some(Xxh3(2)) }
}

/// Checks that no OData URL can lead out of the service root.
pub fn odata_url(input: &[u8]) {
    let url = String::from_utf8_lossy(input);
    let (resource, query) = path::split_query(path::relative(&url));

    assert!(!resource.starts_with('/'));
    for segment in path::parse(resource).unwrap_or_default() {
        assert!(!segment.name.contains(['/', '\\']));
        assert_ne!(segment.name, "..");
    }

    // These only have to return.
    _ = Options::parse(query, MAX_NESTING);
    _ = filter::parse(&url, MAX_NESTING);
}

/// Checks the conditions of AML. A `where` stays on its own item, and no text can get out of a quoted string.
pub fn aml_conditions(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Ok(filter) = aml::parse_where(&text, "Part", MAX_NESTING) {
        assert_only_tests_own_properties(&filter);
        let twice_negated = aml::parse_where(&format!("not (not ({text}))"), "Part", 2 * MAX_NESTING);
        assert_eq!(twice_negated, Ok(filter));
    }

    let quoted = format!("N'{}'", text.replace('\'', "''"));
    let equals_text = Filter::on("name", Test::OneOf(vec![text.to_string()]));
    assert_eq!(aml::parse_where(&format!("name = {quoted}"), "Part", MAX_NESTING).as_ref(), Ok(&equals_text));
    assert_eq!(aml::parse_condition("name", "in", &quoted), Ok(equals_text));

    for condition in ["in", "between", "like", "gt", &text] {
        if let Ok(filter) = aml::parse_condition("name", condition, &text) {
            assert_only_tests_own_properties(&filter);
        }
    }
}

fn assert_only_tests_own_properties(filter: &Filter) {
    match filter {
        Filter::All(filters) | Filter::Any(filters) => {
            assert!(!filters.is_empty());
            filters.iter().for_each(assert_only_tests_own_properties);
        }
        Filter::Not(inner) => assert_only_tests_own_properties(inner),
        Filter::Test(path, test) => assert!(path.len() == 1 && !matches!(test, Test::Among(_))),
        other => panic!("{other:?} leads to other items"),
    }
}

/// Checks what is read from a hook: a message is one short line, and a key is never empty.
pub fn hook(input: &[u8]) {
    if let Some(message) = hook::refusal_message(input) {
        assert!(!message.is_empty() && !message.contains(char::is_control));
        assert!(message.chars().count() <= hook::MAX_MESSAGE_CHARS);
    }
    if let Ok(key) = hook::signing_key(&String::from_utf8_lossy(input)) {
        assert!(!key.is_empty());
    }
}

/// Checks that nothing but clamd's own word for it calls a file clean, and that a virus's name is safe to show.
pub fn clamd(input: &[u8]) {
    match clamd::read_reply(input) {
        Ok(clamd::Finding::Clean) => {
            let rest = input.strip_prefix(b"stream: OK").unwrap();
            assert!(rest.iter().all(|byte| matches!(byte, 0 | b'\n')));
        }
        Ok(clamd::Finding::Infected(name) | clamd::Finding::TooLarge(name)) => {
            assert!(!name.contains(char::is_control))
        }
        Err(_) => {}
    }
}

/// Checks the headers of tus. Metadata that an upload is created with always gives the commit of exactly that file.
pub fn tus(input: &[u8]) {
    let header = String::from_utf8_lossy(input);
    let encoded = text::LENIENT_BASE64.encode(input);
    let id = FileId(1);

    for header in [&header, &*format!("filename {encoded}"), &*format!("name {encoded},folder {encoded}")] {
        let Ok(metadata) = tus::Metadata::parse(header) else { continue };
        if let Ok(path) = metadata.path(id) {
            let commit = metadata.commit(id, 7, VAULT).unwrap();
            let name = metadata.name.unwrap_or_else(|| id.to_string());
            assert_eq!(commit.files(), [DeclaredFile { id, name, size: Some(7), md5: None, path }]);
            assert_forwarded_faithfully(&commit);
        }
    }

    if let Ok(tus::Concat::Final(parts)) = tus::Concat::parse(&header) {
        assert!(!parts.is_empty());
        assert!(parts.iter().all(|id| header.to_ascii_lowercase().contains(&id.to_string())));
    }
    if let Ok(checksum) = tus::Checksum::parse(&header) {
        assert!(!checksum.digest.is_empty());
    }
}
