//! What must hold for any input to each parser. The property tests and the fuzzers both run these.
#![allow(clippy::panic, clippy::unwrap_used)]

use bytes::Bytes;
use chunkvault_base::{Md5, VaultId};

use super::commit::{CommitBody, Forward, Measured, Measurements};
use super::commit_aml::AmlCommit;
use super::commit_batch::BatchCommit;
use super::json::Json;
use super::odata::options::Options;
use super::odata::path;
use super::range::{ContentRange, Wanted, wanted};
use super::{batch, disposition, text, xml};

const VAULT: VaultId = VaultId(0x67BB_B920_4FE8_4A89_81ED_8313_049B_A06C);
const MULTIPART: &str = "multipart/mixed; boundary=b";
const NESTING: usize = 64;

pub fn headers(input: &[u8]) {
    let header = String::from_utf8_lossy(input);
    if let Ok(parsed) = ContentRange::parse(&header) {
        assert!(parsed.range.end <= parsed.file_size && (parsed.file_size == 0 || !parsed.range.is_empty()));
        assert_eq!(ContentRange::parse(&parsed.to_string()), Ok(parsed));
    }
    for size in [0, 1, 1000, u64::MAX] {
        if let Wanted::Part(range) = wanted(&header, size) {
            assert!(range.start < range.end && range.end <= size);
        }
    }
    let written = disposition::attachment(&header);
    assert!(written.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
    assert_eq!(disposition::file_name(&written).as_deref(), Some(&*header));
    _ = (disposition::file_name(&header), super::odata::preference(&header, "return"));
}

pub fn batch(input: &[u8]) {
    let Ok(parts) = batch::parse(MULTIPART, &Bytes::copy_from_slice(input), NESTING) else { return };
    let messages = batch::flatten(parts.clone());
    // Nothing can be written for a part that has no first line.
    if messages.iter().all(|message| message.request_line().is_ok() || message.status().is_some()) {
        let (content_type, body) = batch::write(&parts);
        assert_eq!(batch::flatten(batch::parse(&content_type, &body.into(), NESTING).unwrap()), messages);
    }
}

pub fn json(input: &[u8]) {
    let Ok(parsed) = Json::parse(input, NESTING) else { return };
    let written = parsed.to_string();
    assert_eq!(Json::parse(written.as_bytes(), NESTING).as_ref(), Ok(&parsed));
    let value = |text: &str| serde_json::from_str::<serde_json::Value>(text).ok();
    if let Some(original) = value(&text::decode(input).unwrap()) {
        assert_eq!(value(&written), Some(original));
    }
}

/// What is forwarded names the same files, each with its size, and nothing in it is refused.
fn forwards_faithfully(commit: &dyn CommitBody) {
    let facts = |file: &super::commit::DeclaredFile| Measured {
        size: file.size.unwrap_or(7),
        md5: file.md5.or(Some(Md5(1))),
        xxh3: Some(chunkvault_base::Xxh3(2)),
    };
    let measured: Measurements = commit.files().iter().map(|file| (file.id, facts(file))).collect();
    let again = match commit.forward(&measured) {
        Forward::Batch { content_type, body, .. } => {
            BatchCommit::parse(&content_type, &body, VAULT, false, 2 * NESTING).unwrap().files().to_vec()
        }
        Forward::Aml { body, .. } => AmlCommit::parse(&body, VAULT, 2 * NESTING).unwrap().files().to_vec(),
    };
    assert_eq!(again.len(), commit.files().len());
    for (before, after) in commit.files().iter().zip(again) {
        assert_eq!(
            (before.id, &before.name, Some(facts(before).size), facts(before).md5),
            (after.id, &after.name, after.size, after.md5)
        );
    }
}

pub fn commit_batch(input: &[u8]) {
    if let Ok(commit) =
        BatchCommit::parse(MULTIPART, &Bytes::copy_from_slice(input), VAULT, input.len().is_multiple_of(2), NESTING)
    {
        forwards_faithfully(&commit);
    }
}

pub fn commit_aml(input: &[u8]) {
    if let Ok(commit) = AmlCommit::parse(input, VAULT, NESTING) {
        forwards_faithfully(&commit);
    }
    let plain = String::from_utf8_lossy(input)
        .replace(|c: char| c < ' ' && !"\t\r\n".contains(c) || "\u{fffe}\u{ffff}".contains(c), "");
    let escaped = xml::escape(&plain);
    let root = xml::parse(format!("<a b=\"{escaped}\">{escaped}</a>").as_bytes(), NESTING).unwrap().root;
    assert_eq!((&*root.text, root.attribute("b")), (&*plain, Some(&*plain)));
}

pub fn odata_url(input: &[u8]) {
    let url = String::from_utf8_lossy(input);
    let (resource, query) = path::split_query(path::relative(&url));
    assert!(!resource.starts_with('/'));
    for segment in path::parse(resource).unwrap_or_default() {
        assert!(!segment.name.contains(['/', '\\']) && segment.name != "..");
    }
    _ = (Options::parse(query, NESTING), super::odata::filter::parse(&url, NESTING));
}
