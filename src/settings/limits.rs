//! The settings that bound what callers can make the server hold or wait for, and the memory budgets that follow
//! from them.

use std::time::Duration;

use chunkvault_base::memory::MemoryLimits;
use clap::Args;

use super::values::{count, positive_duration, positive_size, size};

const MIB: u64 = 1 << 20;

// The default budgets, and the default limits that they have room for. A budget is multiplied when one of these limits
// is raised, so that an operator who allows larger commits need not work out their memory too.
const DEFAULT_REQUEST_MEMORY_BYTES: u64 = 192 * MIB;
const DEFAULT_TRANSACTION_MEMORY_BYTES: u64 = 128 * MIB;
const DEFAULT_MAX_COMMIT_BYTES: u64 = 16 * MIB;
const DEFAULT_MAX_FILES: u64 = 10_000;
const DEFAULT_MAX_RANGES: u64 = 1_000_000;

/// The limits on sizes, counts, times and memory. The doc comments of the fields are their help text.
#[derive(Debug, Clone, Args)]
pub struct Limits {
    /// The largest file
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = size)]
    pub max_file_size: u64,
    /// Files in a transaction
    #[arg(long, value_name = "COUNT", default_value = "10000", value_parser = count)]
    pub max_files: usize,
    /// Separate ranges of a file
    #[arg(long, value_name = "COUNT", default_value = "1000000", value_parser = count)]
    pub max_ranges: usize,
    /// Open transactions of a user
    #[arg(long, value_name = "COUNT", default_value = "1000", value_parser = count)]
    pub max_open_transactions: usize,
    /// The body of a commit, or of a call to the item server
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = size)]
    pub max_commit_size: u64,
    /// The nesting of JSON, XML, batches and $filter
    #[arg(long, value_name = "COUNT", default_value = "64", value_parser = clap::value_parser!(u8).range(4..=128))]
    pub max_nesting: u8,
    /// Open connections
    #[arg(long, value_name = "COUNT", default_value = "4096", value_parser = count)]
    pub max_connections: usize,
    /// A request's URL and headers
    #[arg(long, value_name = "SIZE", default_value = "64KiB", value_parser = size)]
    pub max_header_size: u64,
    /// The time in which a request's headers must arrive
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    pub header_timeout: Duration,
    /// How long a request's body may be silent
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = positive_duration)]
    pub body_timeout: Duration,
    /// How long the item server may take to answer
    #[arg(long, value_name = "TIME", default_value = "120s", value_parser = positive_duration)]
    pub item_server_timeout: Duration,
    /// How long a query of the built-in item server may run
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = positive_duration)]
    pub query_timeout: Duration,
    /// How long the built-in item server may work on one request, over all of its parts
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive_duration)]
    pub max_request_time: Duration,
    /// How long a large change may keep another user's small one waiting
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = positive_duration)]
    pub max_write_wait: Duration,
    /// The memory of one request, and of all of one user's [default: 192MiB, or more with larger commits]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    pub max_request_memory: Option<u64>,
    /// The memory of all requests together [default: a third more than --max-request-memory]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    pub max_total_request_memory: Option<u64>,
    /// The memory that keeps track of all open transactions' files [default: 128MiB, or more with larger commits]
    #[arg(long, value_name = "SIZE", value_parser = positive_size)]
    pub max_transaction_memory: Option<u64>,
    /// Uploads stop while the staging disk has less free space
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub min_free_disk: u64,
    /// What one request may stage before its caller is known
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = size)]
    pub max_anonymous_size: u64,
    /// What all such requests may stage together
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub max_anonymous_total: u64,
}

impl Limits {
    /// Returns the budget for the memory that requests hold while they run.
    pub fn request_memory(&self) -> MemoryLimits {
        let user_bytes = match (self.max_request_memory, self.max_total_request_memory) {
            (Some(user_bytes), Some(total_bytes)) => user_bytes.min(total_bytes),
            (Some(user_bytes), None) => user_bytes,
            (None, Some(total_bytes)) => total_bytes / 4 * 3,
            (None, None) => self.default_request_memory_bytes(),
        };
        let a_third_more = user_bytes.saturating_add(user_bytes / 3);
        let total_bytes = self.max_total_request_memory.unwrap_or(a_third_more);

        MemoryLimits {
            subject: "request",
            user_bytes: bounded(user_bytes),
            user_setting: "--max-request-memory",
            total_bytes: bounded(total_bytes),
            total_setting: "--max-total-request-memory",
        }
    }

    /// Returns the budget for the memory that keeps track of the files of open transactions.
    pub fn transaction_memory(&self) -> MemoryLimits {
        let total_bytes = self.max_transaction_memory.unwrap_or(self.default_transaction_memory_bytes());
        let total_bytes = bounded(total_bytes);

        MemoryLimits {
            subject: "open transaction",
            user_bytes: total_bytes / 4 * 3,
            user_setting: "one user's three quarters of --max-transaction-memory",
            total_bytes,
            total_setting: "--max-transaction-memory",
        }
    }

    fn default_request_memory_bytes(&self) -> u64 {
        let commit_scale = self.max_commit_size.div_ceil(DEFAULT_MAX_COMMIT_BYTES);
        DEFAULT_REQUEST_MEMORY_BYTES.saturating_mul(commit_scale.max(self.file_scale()))
    }

    fn default_transaction_memory_bytes(&self) -> u64 {
        let range_scale = (self.max_ranges as u64).div_ceil(DEFAULT_MAX_RANGES);
        DEFAULT_TRANSACTION_MEMORY_BYTES.saturating_mul(range_scale.max(self.file_scale()))
    }

    /// Returns how many times the default of `--max-files` is allowed, rounded up.
    fn file_scale(&self) -> u64 {
        (self.max_files as u64).div_ceil(DEFAULT_MAX_FILES)
    }
}

/// Caps a budget, so that sums of budgets cannot overflow.
fn bounded(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX).min(usize::MAX / 4)
}
