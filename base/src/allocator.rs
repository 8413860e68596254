//! Keeps the C allocator from holding on to memory that the budgets count as free.

/// Gives freed memory back to the system. This function blocks.
///
/// glibc keeps each thread's freed memory for good, so without this call large commits would add up.
#[allow(unsafe_code)]
pub fn release_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Makes large blocks go back to the system as soon as they are freed.
///
/// Left to itself, glibc learns to keep blocks of up to 32 MiB, for each thread apart, and no budget could bound the
/// process.
#[allow(unsafe_code)]
pub fn stop_hoarding_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        /// A block of this size or more gets a mapping of its own, which is removed when the block is freed.
        const OWN_MAPPING_BYTES: libc::c_int = 2 << 20;
        /// The heap shrinks when this much is free at its top.
        const FREE_TOP_BYTES: libc::c_int = 4 << 20;

        // SAFETY: it takes no pointer, and only sets two numbers that malloc reads.
        unsafe {
            libc::mallopt(libc::M_MMAP_THRESHOLD, OWN_MAPPING_BYTES);
            libc::mallopt(libc::M_TRIM_THRESHOLD, FREE_TOP_BYTES);
        }
    }
}
