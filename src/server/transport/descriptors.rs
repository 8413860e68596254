//! Works out how many connections fit into the process's limit on open files.
//!
//! A server that took more could run out of file descriptors in the middle of a commit.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The descriptors that are kept for the journal, the item database, a commit's syncs, and the connections that are
/// being refused.
const RESERVED_DESCRIPTORS: u64 = 512;
/// Each request has a socket, a file, and a call to a bucket or the item server. Every second one may leave a staged
/// file open.
const DESCRIPTORS_FOR_TWO_CONNECTIONS: u64 = 7;

fn descriptors_needed_for(connections: usize) -> u64 {
    RESERVED_DESCRIPTORS + (connections as u64 * DESCRIPTORS_FOR_TWO_CONNECTIONS).div_ceil(2)
}

/// Raises the soft limit, which is usually 1,024, as far as these connections need and the hard limit allows.
pub fn raise_limit(connections: usize) {
    let limit = getrlimit(Resource::Nofile);
    let hard_limit = limit.maximum.unwrap_or(u64::MAX);
    let raised = descriptors_needed_for(connections).min(hard_limit);

    if limit.current.is_some_and(|soft_limit| soft_limit < raised) {
        // If this fails, the budget is fitted to the limit that stays.
        _ = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit });
    }
}

/// The number of connections that the limit on open files has room for.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    /// The connections that can be served.
    pub connections: usize,
    /// Further ones, which are only told that the server is full.
    pub refusals: usize,
    wanted_connections: usize,
    max_descriptors: u64,
}

impl Budget {
    /// Fits as many of the wanted connections as possible into the present limit.
    pub fn for_connections(wanted_connections: usize) -> Self {
        let max_descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let reserved = RESERVED_DESCRIPTORS.min(max_descriptors / 2);

        let fitting = (max_descriptors - reserved).saturating_mul(2) / DESCRIPTORS_FOR_TWO_CONNECTIONS;
        let fitting = usize::try_from(fitting).unwrap_or(usize::MAX);

        Self {
            connections: fitting.clamp(1, wanted_connections),
            refusals: reserved as usize / 4,
            wanted_connections,
            max_descriptors,
        }
    }

    /// Returns a warning for the operator if fewer connections fit than were wanted.
    pub fn shortfall(&self) -> Option<String> {
        let Self { connections, wanted_connections, max_descriptors, .. } = *self;
        if connections >= wanted_connections {
            return None;
        }

        let needed = descriptors_needed_for(wanted_connections);
        Some(format!(
            "--max-connections is lowered to {connections}, because this process may have only {max_descriptors} open \
             files; raise that limit to {needed} for {wanted_connections} connections"
        ))
    }
}
