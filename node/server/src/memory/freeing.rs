//! Handing big values and flushed databases to another thread, and counting what it has yet to free.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_store::Garbage;

use crate::Server;

#[derive(Debug, Default)]
pub struct Freeing(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    pending_objects: AtomicU64,
    pending_bytes: AtomicU64,
    freed_objects: AtomicU64,
}

impl Freeing {
    pub fn pending_objects(&self) -> u64 {
        self.0.pending_objects.load(Relaxed)
    }

    /// Bytes that the allocator still counts, and will soon get back.
    pub fn pending_bytes(&self) -> u64 {
        self.0.pending_bytes.load(Relaxed)
    }

    pub fn freed_objects(&self) -> u64 {
        self.0.freed_objects.load(Relaxed)
    }

    pub fn reset_stats(&self) {
        self.0.freed_objects.store(0, Relaxed);
    }
}

/// Garbage that counts as pending until it is dropped.
struct Batch {
    garbage: Vec<Garbage>,
    counts: Arc<Counts>,
}

impl Batch {
    fn new(garbage: Vec<Garbage>, counts: Arc<Counts>) -> Self {
        for garbage in &garbage {
            counts.pending_objects.fetch_add(garbage.objects() as u64, Relaxed);
            counts.pending_bytes.fetch_add(garbage.heap_bytes() as u64, Relaxed);
        }
        Self { garbage, counts }
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        for garbage in self.garbage.drain(..) {
            let (objects, bytes) = (garbage.objects() as u64, garbage.heap_bytes() as u64);
            drop(garbage);
            self.counts.freed_objects.fetch_add(objects, Relaxed);
            self.counts.pending_bytes.fetch_sub(bytes, Relaxed);
            self.counts.pending_objects.fetch_sub(objects, Relaxed);
        }
    }
}

/// Frees whatever has left the keyspace.
pub fn free_flushed(server: &mut Server, in_background: bool) {
    if server.keyspace.has_garbage() {
        let garbage = server.keyspace.take_garbage();
        if in_background {
            let batch = Batch::new(garbage, Arc::clone(&server.memory.freeing.0));
            server.host.process.free_later(Box::new(batch));
        }
    }
}
