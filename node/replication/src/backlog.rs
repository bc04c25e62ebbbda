//! The recent part of the replication stream, held once for all replicas.

use std::collections::VecDeque;

use crate::ReplOffset;

/// Large enough that a write to a socket is worth its system call, small enough that the memory follows the need.
const CHUNK_BYTES: usize = 16 * 1024;

/// A window on the stream. A replica is only an offset into it, so ten replicas cost no more memory than the slowest.
#[derive(Debug)]
pub struct Backlog {
    /// All but the last are full, so an offset finds its chunk by division.
    chunks: VecDeque<Vec<u8>>,
    start: ReplOffset,
    end: ReplOffset,
}

impl Backlog {
    /// An empty backlog that goes on from `offset`.
    pub fn new(offset: ReplOffset) -> Self {
        Self { chunks: VecDeque::new(), start: offset, end: offset }
    }

    pub fn start(&self) -> ReplOffset {
        self.start
    }

    pub fn end(&self) -> ReplOffset {
        self.end
    }

    pub fn len(&self) -> u64 {
        self.end.bytes_since(self.start)
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn heap_bytes(&self) -> usize {
        self.chunks.len() * CHUNK_BYTES + self.chunks.capacity() * size_of::<Vec<u8>>()
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        self.end += bytes.len();
        while !bytes.is_empty() {
            let Some(tail) = self.chunks.back_mut().filter(|tail| tail.len() < CHUNK_BYTES) else {
                self.chunks.push_back(Vec::with_capacity(CHUNK_BYTES));
                continue;
            };
            let (now, later) = bytes.split_at(bytes.len().min(CHUNK_BYTES - tail.len()));
            tail.extend_from_slice(now);
            bytes = later;
        }
    }

    /// Moves on by `bytes` without keeping them, or anything before them.
    pub fn skip(&mut self, bytes: usize) {
        self.chunks.clear();
        self.end += bytes;
        self.start = self.end;
    }

    /// The stream from `offset` to the end, in pieces. Nothing if `offset` is outside the window.
    pub fn read_from(&self, offset: ReplOffset) -> impl Iterator<Item = &[u8]> {
        let inside = (self.start..self.end).contains(&offset);
        let skipped = if inside { offset.bytes_since(self.start) as usize } else { self.chunks.len() * CHUNK_BYTES };
        let mut skip = skipped % CHUNK_BYTES;
        self.chunks.range(skipped / CHUNK_BYTES..).map(move |chunk| &chunk[std::mem::take(&mut skip)..])
    }

    /// Frees the oldest chunks, keeping the last `keep_bytes` and everything from `needed` on.
    pub fn trim(&mut self, keep_bytes: u64, needed: ReplOffset) {
        let keep_from = needed.min(ReplOffset(self.end.0.saturating_sub(keep_bytes)));
        while self.start + CHUNK_BYTES <= keep_from {
            self.chunks.pop_front();
            self.start += CHUNK_BYTES;
        }
        if self.chunks.capacity() > 4 * self.chunks.len().max(8) {
            self.chunks.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_offset_in_the_window_reads_back_the_stream() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut backlog, mut stream) = (Backlog::new(ReplOffset(13)), vec![0; 13]);
        for _ in 0..300 {
            let len = [0, 1, 100, CHUNK_BYTES, 40_000][rng.usize(..5)];
            let mut bytes = vec![0; len];
            rng.fill(&mut bytes);
            backlog.append(&bytes);
            stream.extend(bytes);

            let reader = ReplOffset(rng.u64(backlog.start().0..=backlog.end().0));
            let keep_bytes = rng.u64(..50_000).min(backlog.len());
            backlog.trim(keep_bytes, reader);
            let wanted = keep_bytes.max(backlog.end().bytes_since(reader));
            assert!((wanted..wanted + CHUNK_BYTES as u64).contains(&backlog.len()));
            assert_eq!(backlog.read_from(reader).collect::<Vec<_>>().concat(), stream[reader.0 as usize..]);
        }
        assert_eq!(backlog.read_from(ReplOffset(0)).count(), 0);
        assert_eq!(backlog.read_from(backlog.end() + 1).count(), 0);
    }
}
