//! A fixed number of large buffers, shared by all transfers. A transfer that gets none uses
//! small pieces instead, so memory is bounded and nobody waits for a slow peer's buffer.

use std::sync::Arc;

use memmap2::MmapMut;
use parking_lot::Mutex;

/// One huge page, which a direct write pins and hands to the disk in one piece instead of 512.
pub(crate) const BUFFER_BYTES: usize = 2 << 20;
/// What direct I/O asks of addresses, offsets and lengths.
pub(crate) const ALIGNMENT: usize = 4096;
const BUFFER_COUNT: usize = 8;

#[derive(Clone)]
pub struct BufferPool(Arc<Mutex<Vec<Option<MmapMut>>>>);

impl Default for BufferPool {
    fn default() -> Self {
        Self(Arc::new(Mutex::new((0..BUFFER_COUNT).map(|_| None).collect())))
    }
}

impl BufferPool {
    pub(crate) fn try_take(&self) -> Option<Buffer> {
        let slot = self.0.lock().pop()?;
        // Mapped at first use. Twice the size leaves room to align it, and the rest is never touched.
        let memory = slot.or_else(|| MmapMut::map_anon(2 * BUFFER_BYTES).ok().inspect(ask_for_huge_pages))?;
        let start = memory.as_ptr().addr().wrapping_neg() % BUFFER_BYTES;
        Some(Buffer { memory: Some(memory), start, length: 0, pool: self.clone() })
    }
}

fn ask_for_huge_pages(_memory: &MmapMut) {
    #[cfg(target_os = "linux")]
    drop(_memory.advise(memmap2::Advice::HugePage));
}

pub(crate) struct Buffer {
    /// None only once it has gone back to the pool.
    memory: Option<MmapMut>,
    start: usize,
    length: usize,
    pool: BufferPool,
}

impl Buffer {
    pub fn room(&self) -> usize {
        BUFFER_BYTES - self.length
    }

    /// Grows by `count` bytes, at most [`Self::room`], and returns them to be filled.
    pub fn grow(&mut self, count: usize) -> &mut [u8] {
        let from = self.start + self.length;
        self.length += count;
        &mut self.memory.as_deref_mut().unwrap_or_default()[from..from + count]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory.as_deref().unwrap_or_default()[self.start..self.start + self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.lock().push(self.memory.take());
    }
}
