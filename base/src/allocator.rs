//! Keeping the C allocator from holding on to memory that the budgets count as free.

/// Gives freed memory back to the system. glibc keeps each thread's for good, so large commits would add up. Blocks.
#[allow(unsafe_code)]
pub fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Makes large blocks go back to the system when they are freed. Left to itself, glibc learns to keep blocks of up to
/// 32 MiB, for each thread apart, and no budget could bound the process.
#[allow(unsafe_code)]
pub fn stop_hoarding_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and only sets two numbers that malloc reads.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 2 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 << 20);
    }
}
