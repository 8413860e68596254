//! The limits of the memory budgets. Their defaults grow with the settings that allow larger commits.

use chunkvault_base::memory::MemoryLimits;

use super::Limits;

const MIB: u64 = 1 << 20;

/// Sums of these must not overflow.
fn bounded(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX).min(usize::MAX / 4)
}

impl Limits {
    /// How many times the default of `--max-files` is allowed.
    fn file_scale(&self) -> u64 {
        (self.max_files as u64).div_ceil(10_000)
    }

    pub fn request_memory(&self) -> MemoryLimits {
        let scale = self.max_commit_size.div_ceil(16 * MIB).max(self.file_scale());
        let usual = (192 * MIB).saturating_mul(scale);
        let (user_bytes, total_bytes) = match (self.max_request_memory, self.max_total_request_memory) {
            (Some(each), Some(total)) => (each.min(total), total),
            (Some(each), None) => (each, each.saturating_add(each / 3)),
            (None, Some(total)) => (total / 4 * 3, total),
            (None, None) => (usual, usual.saturating_add(usual / 3)),
        };
        MemoryLimits {
            subject: "request",
            user_bytes: bounded(user_bytes),
            user_setting: "--max-request-memory",
            total_bytes: bounded(total_bytes),
            total_setting: "--max-total-request-memory",
        }
    }

    pub fn transaction_memory(&self) -> MemoryLimits {
        let scale = (self.max_ranges as u64).div_ceil(1_000_000).max(self.file_scale());
        let total_bytes = bounded(self.max_transaction_memory.unwrap_or((128 * MIB).saturating_mul(scale)));
        MemoryLimits {
            subject: "open transaction",
            user_bytes: total_bytes / 4 * 3,
            user_setting: "one user's three quarters of --max-transaction-memory",
            total_bytes,
            total_setting: "--max-transaction-memory",
        }
    }
}
