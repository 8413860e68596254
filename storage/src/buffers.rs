//! A fixed number of large buffers, shared by all transfers. A transfer that gets none uses
//! small pieces instead, so memory is bounded and nobody waits for a slow peer's buffer.

use std::sync::Arc;

use memmap2::MmapMut;
use parking_lot::Mutex;

/// The size of one huge page, which a direct write pins and hands to the disk in one piece instead of 512.
pub(crate) const BUFFER_BYTES: usize = 2 << 20;
const BUFFER_COUNT: usize = 8;
/// A transfer that has a buffer already leaves this many to those that have none.
const RESERVED_BUFFERS: usize = 4;

/// The large buffers of one node. Its clones are the same pool.
#[derive(Clone)]
pub struct BufferPool {
    /// Has an entry for each buffer that is not in use, which is `None` until that buffer is first needed.
    free: Arc<Mutex<Vec<Option<MmapMut>>>>,
}

impl Default for BufferPool {
    fn default() -> Self {
        let unmapped = (0..BUFFER_COUNT).map(|_| None).collect();
        Self { free: Arc::new(Mutex::new(unmapped)) }
    }
}

impl BufferPool {
    /// Returns an empty buffer, or `None` at once if all are in use.
    pub(crate) fn try_take(&self) -> Option<Buffer> {
        let slot = self.free.lock().pop()?;
        let memory = slot.or_else(map_memory)?;
        let bytes_to_next_boundary = memory.as_ptr().addr().wrapping_neg() % BUFFER_BYTES;
        Some(Buffer { memory: Some(memory), start: bytes_to_next_boundary, length: 0, pool: self.clone() })
    }

    /// Returns whether there are so many free buffers that one upload may fill a second while the disk has its first.
    pub(crate) fn has_plenty(&self) -> bool {
        self.free.lock().len() > RESERVED_BUFFERS
    }
}

/// Maps the memory for one buffer. Twice the size leaves room to align it, and the rest is never touched.
fn map_memory() -> Option<MmapMut> {
    let memory = MmapMut::map_anon(2 * BUFFER_BYTES).ok()?;
    #[cfg(target_os = "linux")]
    let _ = memory.advise(memmap2::Advice::HugePage);
    Some(memory)
}

/// Up to [`BUFFER_BYTES`] of aligned memory, which goes back to its pool when it is dropped.
pub(crate) struct Buffer {
    /// This is `None` only once it has gone back to the pool.
    memory: Option<MmapMut>,
    /// Where the aligned part of `memory` begins.
    start: usize,
    /// How many bytes are filled.
    length: usize,
    pool: BufferPool,
}

impl Buffer {
    /// Returns how many more bytes fit.
    pub fn room_bytes(&self) -> usize {
        BUFFER_BYTES - self.length
    }

    /// Grows by `count` bytes, at most [`Self::room_bytes`], and returns them to be filled.
    pub fn grow(&mut self, count: usize) -> &mut [u8] {
        let old_end = self.start + self.length;
        self.length += count;
        let memory = self.memory.as_deref_mut().unwrap_or_default();
        &mut memory[old_end..old_end + count]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        let memory = self.memory.as_deref().unwrap_or_default();
        &memory[self.start..self.start + self.length]
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        let memory = self.memory.as_deref_mut().unwrap_or_default();
        &mut memory[self.start..self.start + self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.free.lock().push(self.memory.take());
    }
}
