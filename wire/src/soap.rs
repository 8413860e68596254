//! SOAP 1.1 envelopes, which carry AML, the XML dialect of an item server.
//!
//! They are written without white space, because that is the form that clients expect.

use crate::text::unquote;
use crate::xml::{Element, escape};

/// The Content-Type of a SOAP request or reply.
pub const CONTENT_TYPE: &str = "text/xml; charset=utf-8";

/// Wraps XML in an envelope. `body` is not escaped.
pub fn envelope(body: &str) -> String {
    format!(
        "<SOAP-ENV:Envelope xmlns:SOAP-ENV=\"http://schemas.xmlsoap.org/soap/envelope/\">\
         <SOAP-ENV:Body>{body}</SOAP-ENV:Body></SOAP-ENV:Envelope>"
    )
}

/// Writes the reply to a call that has succeeded. `content` is XML already, and is not escaped.
pub fn result(content: &str) -> String {
    result_and_message(content, "")
}

/// Does the same, with a Message beside the Result unless `events` is empty. That is XML too.
pub fn result_and_message(content: &str, events: &str) -> String {
    let message = if events.is_empty() { String::new() } else { format!("<Message>{events}</Message>") };
    envelope(&format!("<Result>{content}</Result>{message}"))
}

/// Writes the reply to a call that has failed. Both arguments are plain text.
pub fn fault(code: &str, message: &str) -> String {
    let code = escape(code);
    let message = escape(message);
    envelope(&format!(
        "<SOAP-ENV:Fault><faultcode>{code}</faultcode><faultstring>{message}</faultstring></SOAP-ENV:Fault>"
    ))
}

/// Returns the value of a SOAPAction header without its quotes.
pub fn action(header: &str) -> &str {
    unquote(header)
}

/// Returns the Body of an envelope, or `None` if `root` is no envelope or has none.
pub fn body(root: &Element) -> Option<&Element> {
    if root.name == "Envelope" { root.child("Body") } else { None }
}

/// Returns the elements that stand where a request's Items do, inside whatever wrappers the client used.
pub fn items(root: &Element) -> Vec<&Element> {
    let Some(wrapper) = Wrapper::of(root) else {
        return vec![root];
    };
    root.children.iter().filter(|child| wrapper.wraps(child)).flat_map(items).collect()
}

/// Returns the same elements as [`items`], but owned, so that each can be freed as soon as it has been applied.
pub fn into_items(root: Element) -> Vec<Element> {
    let Some(wrapper) = Wrapper::of(&root) else {
        return vec![root];
    };
    root.children.into_iter().filter(|child| wrapper.wraps(child)).flat_map(into_items).collect()
}

/// An element that means nothing by itself, and only stands around a request's Items.
#[derive(Clone, Copy)]
enum Wrapper {
    /// The Items are in its Body. Its other children, such as a Header, are passed over.
    Envelope,
    /// Each child is an Item or a further wrapper.
    List,
}

impl Wrapper {
    fn of(element: &Element) -> Option<Self> {
        match element.name.as_str() {
            "Envelope" => Some(Self::Envelope),
            "Body" | "ApplyItem" | "ApplyAML" | "ApplyMethod" | "PromoteItem" | "GetNextSequence" | "AML" => {
                Some(Self::List)
            }
            _ => None,
        }
    }

    fn wraps(self, child: &Element) -> bool {
        match self {
            Self::Envelope => child.name == "Body",
            Self::List => true,
        }
    }
}
