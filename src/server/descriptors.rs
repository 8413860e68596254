//! Sharing out the open files that the process may have.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// For the journal, the item database, a commit's syncs, and the connections that are being refused.
const RESERVE: u64 = 512;
/// Each request has a socket, a file, and a call to a bucket or the item server. Every second one may leave a
/// staged file open.
const FOR_TWO_CONNECTIONS: u64 = 7;

fn needed_for(connections: usize) -> u64 {
    RESERVE + (connections as u64 * FOR_TWO_CONNECTIONS).div_ceil(2)
}

/// Raises the soft limit, which is usually 1,024, as far as these connections need and the hard limit allows.
pub fn raise_limit(connections: usize) {
    let limit = getrlimit(Resource::Nofile);
    let raised = needed_for(connections).min(limit.maximum.unwrap_or(u64::MAX));
    if limit.current.is_some_and(|current| current < raised) {
        // If this fails, the budget fits the limit that stays.
        _ = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit });
    }
}

/// How many connections fit.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    pub connections: usize,
    /// Further ones, which are only told that the server is full.
    pub refusals: usize,
    wanted_connections: usize,
    limit: u64,
}

impl Budget {
    pub fn for_connections(wanted_connections: usize) -> Self {
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let reserve = RESERVE.min(limit / 2);
        let fitting = usize::try_from((limit - reserve).saturating_mul(2) / FOR_TWO_CONNECTIONS).unwrap_or(usize::MAX);
        Self {
            connections: fitting.clamp(1, wanted_connections),
            refusals: reserve as usize / 4,
            wanted_connections,
            limit,
        }
    }

    /// What to tell the operator, if fewer fit than were wanted.
    pub fn shortfall(&self) -> Option<String> {
        let Self { connections, wanted_connections: wanted, limit, .. } = *self;
        let needed = needed_for(wanted);
        (connections < wanted).then(|| {
            format!(
                "--max-connections is lowered to {connections}, because this process may have only {limit} open files; \
                 raise that limit to {needed} for {wanted} connections"
            )
        })
    }
}
