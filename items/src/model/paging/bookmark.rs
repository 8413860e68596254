//! Where a page has ended, as it travels in `$skiptoken`.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use chunkvault_wire::odata::options::Options;
use serde::{Deserialize, Serialize};

use crate::database::{Listed, Place};
use crate::error::{Result, bad_request};

/// The longest JSON of a [`Place`] that goes into a URL.
const MAX_PLACE_BYTES: usize = 1200;

/// Where a page starts.
///
/// A client can forge one, and gains nothing by it: every item is held against the query and its reader's rights.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Bookmark {
    /// How many items came on earlier pages.
    #[serde(rename = "n")]
    pub shown: u32,
    /// The item that the page comes after. None on the first page, and after a `$skiptoken` that is a number.
    #[serde(rename = "k", skip_serializing_if = "Option::is_none")]
    pub(super) last: Option<Anchor>,
    /// Where to go on in a sorted list that the server may still have.
    #[serde(rename = "l", skip_serializing_if = "Option::is_none")]
    pub(super) list: Option<ListPosition>,
    /// The first page's `@odata.count`. Counting again for each page would take as long as the set is large.
    #[serde(rename = "c", skip_serializing_if = "Option::is_none")]
    pub count: Option<u64>,
}

/// The item that a page comes after.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Anchor {
    /// Its place, which holds whatever becomes of the item.
    #[serde(rename = "a")]
    At(Place),
    /// The item itself. Its keys are too long for a URL, so they have to be read from it again.
    #[serde(rename = "i")]
    Item(Listed),
}

/// The number of a sorted list, and an index in it. The fields have no names, to keep a URL short.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct ListPosition(pub u32, pub usize);

impl Bookmark {
    /// Returns where a request's page starts.
    pub fn of(options: &Options) -> Result<Self> {
        let Some(text) = &options.bookmark else {
            let shown = options.skip_token.try_into().unwrap_or(u32::MAX);
            return Ok(Self { shown, ..Self::default() });
        };
        let Some(bookmark) = Self::from_text(text) else {
            return bad_request("$skiptoken must be a whole number, or what @odata.nextLink gave");
        };
        if let Some(Anchor::At(Place(keys, _))) = &bookmark.last
            && keys.len() != options.order.len()
        {
            return bad_request("this $skiptoken belongs to a query with another $orderby");
        }
        Ok(bookmark)
    }

    /// Returns the bookmark as text that can stand in a URL.
    pub fn to_text(&self) -> String {
        let json = serde_json::to_vec(self).unwrap_or_default();
        URL_SAFE_NO_PAD.encode(json)
    }

    fn from_text(text: &str) -> Option<Self> {
        let json = URL_SAFE_NO_PAD.decode(text).ok()?;
        serde_json::from_slice(&json).ok()
    }
}

/// Whether a place is short enough to be an [`Anchor::At`].
pub fn fits_a_url(place: &Place) -> bool {
    serde_json::to_vec(place).is_ok_and(|json| json.len() <= MAX_PLACE_BYTES)
}
