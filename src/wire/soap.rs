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

/// The elements that stand where a request's Items do, inside whatever wrappers the client used.
pub fn items(root: &Element) -> Vec<&Element> {
    match root.name.as_str() {
        "Envelope" => root.all("Body").flat_map(items).collect(),
        "Body" | "ApplyItem" | "ApplyAML" | "AML" => root.children.iter().flat_map(items).collect(),
        _ => vec![root],
    }
}
