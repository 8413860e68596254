//! SOAP 1.1 envelopes, in the compact form that clients expect.

use super::xml::{Element, escape};

pub const CONTENT_TYPE: &str = "text/xml; charset=utf-8";

pub fn envelope(body: &str) -> String {
    format!(
        "<SOAP-ENV:Envelope xmlns:SOAP-ENV=\"http://schemas.xmlsoap.org/soap/envelope/\">\
         <SOAP-ENV:Body>{body}</SOAP-ENV:Body></SOAP-ENV:Envelope>"
    )
}

/// `content` is XML already.
pub fn result(content: &str) -> String {
    envelope(&format!("<Result>{content}</Result>"))
}

pub fn fault(code: &str, message: &str) -> String {
    let (code, message) = (escape(code), escape(message));
    envelope(&format!(
        "<SOAP-ENV:Fault><faultcode>{code}</faultcode><faultstring>{message}</faultstring></SOAP-ENV:Fault>"
    ))
}

/// The value of a SOAPAction header, without its quotes.
pub fn action(header: &str) -> &str {
    header.trim().trim_matches('"')
}

pub fn body(root: &Element) -> Option<&Element> {
    root.child("Body").filter(|_| root.name == "Envelope")
}

/// For an element that only wraps Items: which of its children count.
fn wrapped_by(element: &Element) -> Option<fn(&Element) -> bool> {
    match element.name.as_str() {
        "Envelope" => Some(|child| child.name == "Body"),
        "Body" | "ApplyItem" | "ApplyAML" | "AML" => Some(|_| true),
        _ => None,
    }
}

/// The elements that stand where a request's Items do, inside whatever wrappers the client used.
pub fn items(root: &Element) -> Vec<&Element> {
    match wrapped_by(root) {
        Some(counts) => root.children.iter().filter(|child| counts(child)).flat_map(items).collect(),
        None => vec![root],
    }
}

/// As [`items`], so that each can be freed by itself.
pub fn into_items(root: Element) -> Vec<Element> {
    match wrapped_by(&root) {
        Some(counts) => root.children.into_iter().filter(counts).flat_map(into_items).collect(),
        None => vec![root],
    }
}
