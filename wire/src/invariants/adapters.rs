//! What must hold for the parsers of Maximo's and ARIS's interfaces. The input is tried in each place of a request.

use base64::Engine;
use chunkvault_base::FileId;

use super::MAX_NESTING;
use crate::adapters::inline::{Finder, take_files};
use crate::adapters::{self, Answer, Call, Piece, Request, cookie, query_without};
use crate::aris::{AttributeType, ItemBody, Matching, Page, Shown, Walk, as_html, without_markup};
use crate::json::Json;
use crate::maximo::{BulkEntry, Content, Part, Query, Record, Route, Selection, Upload, Verb};
use crate::odata::filter::{Filter, Test, Words};
use crate::text::{LENIENT_BASE64, query_value};
use crate::{aris, maximo};

/// Checks Maximo's parsers. A link leads back to its key, no text gets out of its quotes, and no key stays in a query.
pub fn maximo(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    check_what_both_share(input, &text);

    let link = format!("http://host/maximo/oslc/os/a/{}/doclinks", maximo::link_segment(&maximo::encode_key(&text)));
    let Ok(Route::Record(_, id, Part::Attachments)) = Route::of_link(&link) else { panic!("{link} leads nowhere") };
    assert_eq!(maximo::decode_key(&id).as_deref(), Some(&*text));
    assert!(!link.contains("meta"));

    let quoted = text.replace('\\', "\\\\").replace('"', "\\\"");
    if let Ok(filter) = maximo::parse_where("where", &format!(r#"name in ["{quoted}"]"#)) {
        assert!(matches!(filter, Filter::Test(path, _) if path == ["name"]));
    }
    let kept = query_without(&text, &maximo::CREDENTIAL_PARAMETERS);
    assert!(maximo::CREDENTIAL_PARAMETERS.iter().all(|name| query_value(&kept, name).is_none()));

    if let Some((json, ids)) = without_files(input, maximo::find_inline_file) {
        for attachment in Record::parse(&json).unwrap_or_default().new_attachments {
            assert!(!matches!(attachment.content, Content::File(id) if !ids.contains(&id)));
        }
        _ = BulkEntry::parse(&json, false);
    }

    // These only have to return.
    let headers = maximo::HEADERS.iter().zip(text.lines()).map(|(name, line)| (name.to_string(), line.into()));
    let request =
        Request { method: "POST".into(), query: text.to_string(), headers: headers.collect(), ..Request::default() };
    _ = (Route::parse(&text), Route::of_link(&text), Verb::of(&request), Query::parse(&request, MAX_NESTING));
    _ = (maximo::parse_where("where", &text), Selection::parse("select", &text, MAX_NESTING));
    _ = (maximo::password_in(None, Some(&text)), maximo::require_in_scope(&request, text.lines()));
    let route = Route::of_link(&link).unwrap();
    _ = Upload::of(&request, &route, Verb::Post).unwrap().attachment(Some(FileId(1)));
}

/// Checks ARIS's parsers. A type reads back as it is shown, a text has its own words, and markup hides no text.
pub fn aris(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    check_what_both_share(input, &text);

    if let Ok(kind) = AttributeType::parse(&text) {
        assert_eq!(AttributeType::parse(kind.shown().to_string().trim_matches('"')).as_ref(), Ok(&kind));
        assert_eq!(AttributeType::of_property(&kind.file_property()), Some(kind));
    }
    for is_strict in [false, true] {
        if let Ok(Some(words)) = Words::parse(&text, is_strict) {
            assert!(words.are_in(&text) || text.contains('*'));
        }
    }
    assert_eq!(without_markup(&as_html(&text)), text.trim_end_matches('\n'));

    let escaped = text.replace('\\', "\\\\").replace('}', "\\}");
    let exactly = Matching { minds_case: false, is_exact: true };
    if let Ok(filter) = aris::parse_filter(&format!("{{1 = x{escaped}x}}"), exactly, MAX_NESTING) {
        assert_eq!(filter, Filter::on("name", Test::OneOf(vec![format!("x{text}x")])));
    }
    let place = (text.to_string(), aris::Guid::MAIN_GROUP);
    let request = Request { query: format!("pagetoken={}", Page::token_after(&place)), ..Request::default() };
    assert_eq!(Page::parse(&request).unwrap().after, Some(place));

    if let Some((json, ids)) = without_files(input, aris::find_inline_file) {
        for attribute in ItemBody::parse(&json).unwrap_or_default().attributes {
            assert!(!matches!(attribute.value, aris::AttributeValue::File(id) if !ids.contains(&id)));
        }
        _ = Walk::parse(&json);
    }

    // These only have to return.
    let request = Request { query: text.to_string(), ..Request::default() };
    _ = (
        aris::Route::parse("GET", &text),
        aris::TokenRoute::parse(&text),
        Shown::parse(&request),
        Page::parse(&request),
    );
    _ = (aris::parse_filter(&text, Matching::default(), MAX_NESTING), without_markup(&text));
}

/// Returns a body as the item server would get it, and the ids of the files that the vault would hold.
fn without_files(input: &[u8], find: Finder) -> Option<(Json, Vec<FileId>)> {
    let mut json = Json::parse(input, MAX_NESTING).ok()?;
    let mut next = 0xF11E;
    let files = take_files(&mut json, find, &mut || {
        next += 1;
        FileId(next)
    });
    Some((json, files.ok()?.iter().map(|file| file.id).collect()))
}

/// Base64 means the same however it is cut into pieces, and a body crosses between the two halves as it is.
fn check_what_both_share(input: &[u8], text: &str) {
    let piece_bytes = 1 + usize::from(input.first().copied().unwrap_or(0) % 7);
    let mut encoder = adapters::base64::Encoder::default();
    let encoded = input.chunks(piece_bytes).map(|piece| encoder.push(piece)).collect::<String>() + &encoder.finish();
    assert_eq!(encoded, LENIENT_BASE64.encode(input));
    assert_eq!(decode_in_pieces(encoded.as_bytes(), piece_bytes).as_deref(), Some(input));
    assert_eq!(decode_in_pieces(text.as_bytes(), piece_bytes), adapters::base64::decode(text).ok());

    let sent = Answer { body: input.to_vec().into(), ..Answer::empty(200) }.with("name", text);
    let received = Answer::read(&Answer::write(&Ok(sent))).unwrap();
    assert_eq!(received.pieces(), [Piece::Text(input.to_vec().into())]);
    _ = (Call::read(&input.to_vec().into()), cookie(text, "a"));
}

fn decode_in_pieces(text: &[u8], piece_bytes: usize) -> Option<Vec<u8>> {
    let mut decoder = adapters::base64::Decoder::default();
    let mut bytes = Vec::new();
    for piece in text.chunks(piece_bytes) {
        bytes.extend(decoder.push(piece).ok()?);
    }
    Some([bytes, decoder.finish().ok()?].concat())
}
