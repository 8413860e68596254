//! Maximo's bulk requests. Each entry is a change of its own, with its own files, unless `allornothing` joins them.

use bytes::Bytes;
use chunkvault_wire::adapters::{Answer, DUPLICATE_REQUEST, Refusal};
use chunkvault_wire::json::Json;
use chunkvault_wire::maximo::{ALL_OR_NOTHING, Form, failed_entry, find_inline_file};
use chunkvault_wire::text::parse_flag;
use chunkvault_wire::{Result, WireError};

use super::files::{Unpack, Unpacked};
use super::{Failure, Outcome, Visit};
use crate::server::body::RequestBody;
use crate::vault::Error;

const MAX_ENTRIES: usize = 10_000;
/// Once the reply is this long, the entries that are left fail untried.
const MAX_REPLY_BYTES: usize = 16 << 20;
/// About how long the reply is for an entry that has failed.
const FAILED_ENTRY_BYTES: usize = 1 << 10;

/// The entries that land together.
struct Lot {
    entries: usize,
    /// An array of them.
    unpacked: Result<Unpacked>,
}

fn lots_of(json: Json, unpack: &Unpack<'_>, are_joined: bool) -> Result<Vec<Lot>> {
    let Json::Array(entries) = json else {
        return Err(WireError::Malformed("the body of a bulk request is a JSON array".into()));
    };
    if entries.len() > MAX_ENTRIES {
        return Err(WireError::TooComplex(format!("a bulk request has at most {MAX_ENTRIES} entries")));
    }
    let lot = |entries: Vec<Json>| Lot { entries: entries.len(), unpacked: unpack(Json::Array(entries)) };
    if are_joined && !entries.is_empty() {
        return Ok(vec![lot(entries)]);
    }
    Ok(entries.into_iter().map(|entry| lot(vec![entry])).collect())
}

impl Visit<'_> {
    /// Answers a bulk request.
    pub(super) async fn bulk(&self, body: &mut RequestBody) -> Outcome<Answer> {
        let flag =
            self.request.header(ALL_OR_NOTHING).map(String::from).or_else(|| self.request.parameter(ALL_OR_NOTHING));
        let are_joined = flag.map(|flag| parse_flag(ALL_OR_NOTHING, &flag)).transpose()? == Some(true);
        let (lots, _charge) =
            self.read_json(body, find_inline_file, move |json, unpack| lots_of(json, unpack, are_joined)).await?;
        let mut reply_charge = self.memory.charge(lots.iter().map(|lot| lot.entries * FAILED_ENTRY_BYTES).sum())?;

        let mut request = self.request.clone();
        let mut reply = Vec::new();
        for Lot { entries, unpacked } in lots {
            let outcome = match unpacked {
                _ if reply.len() > MAX_REPLY_BYTES => Err(too_long()),
                Ok(unpacked) => self.send(request.clone(), unpacked).await.map_err(Failure::into_refusal),
                Err(error) => Err(Failure::Vault(Error::from(error)).into_refusal()),
            };
            // The request's id goes with the first change that lands. So a repeat is known before any other entry runs.
            if outcome.as_ref().err().is_none_or(Refusal::leaves_doubt) {
                request.headers.retain(|(name, _)| name != "transactionid");
            }
            match outcome {
                Ok(answer) => append(&mut reply, inside_of_array(&answer.body)),
                Err(refusal) if refusal.code == DUPLICATE_REQUEST => return Err(Failure::ItemServer(refusal)),
                Err(refusal) => {
                    let failed = failed_entry(Form::lean_if(request.is_lean), &request.root, &refusal).to_string();
                    (0..entries).for_each(|_| append(&mut reply, failed.as_bytes()));
                }
            }
            reply_charge.set(reply_charge.bytes().max(2 * reply.len()));
        }
        Ok(Answer { body: Bytes::from([b"[", &reply[..], b"]"].concat()), ..Answer::empty(200) })
    }
}

fn too_long() -> Refusal {
    Refusal::new(
        413,
        "too_large",
        "the reply has become too long, so this entry was not tried; ask for fewer properties",
    )
}

fn inside_of_array(json: &[u8]) -> &[u8] {
    json.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).unwrap_or(json)
}

fn append(list: &mut Vec<u8>, json: &[u8]) {
    if !list.is_empty() {
        list.push(b',');
    }
    list.extend_from_slice(json);
}
