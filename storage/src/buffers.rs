//! A fixed number of large buffers, shared by all transfers. A transfer that gets none uses
//! small pieces instead, so memory is bounded and nobody waits for a slow peer's buffer.

use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) const BUFFER_BYTES: usize = 1 << 20;
/// What direct I/O asks of addresses, offsets and lengths.
pub(crate) const ALIGNMENT: usize = 4096;
const BUFFER_COUNT: usize = 16;

#[derive(Clone)]
pub struct BufferPool(Arc<Mutex<Vec<Vec<u8>>>>);

impl Default for BufferPool {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(vec![Vec::new(); BUFFER_COUNT])))
    }
}

impl BufferPool {
    pub(crate) fn try_take(&self) -> Option<Buffer> {
        let mut memory = self.0.lock().pop()?;
        if memory.is_empty() {
            memory = vec![0; BUFFER_BYTES + ALIGNMENT];
        }
        let start = memory.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        Some(Buffer { memory, start, length: 0, pool: self.clone() })
    }
}

pub(crate) struct Buffer {
    memory: Vec<u8>,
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
        &mut self.memory[from..from + count]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.length]
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        self.pool.0.lock().push(std::mem::take(&mut self.memory));
    }
}
