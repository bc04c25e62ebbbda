//! A long list as a queue of chunks, which clones share until one of them writes.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::End;
use super::chunk::{Chunk, fits};
use crate::container::ARC_HEADER_BYTES;
use crate::packing::Limit;

/// A chunk is never empty. Its length is repeated here so that finding an index reads only the queue.
#[derive(Clone)]
pub(super) struct Link {
    pub chunk: Arc<Chunk>,
    len: usize,
}

#[derive(Clone, Default)]
pub(super) struct Chain {
    pub links: VecDeque<Link>,
    totals: Totals,
}

#[derive(Clone, Default)]
struct Totals {
    len: usize,
    item_bytes: usize,
    chunk_bytes: usize,
}

impl Totals {
    #[inline]
    fn add(&mut self, chunk: &Chunk) {
        self.len += chunk.len();
        self.item_bytes += chunk.bytes();
        self.chunk_bytes += chunk.heap_bytes();
    }

    #[inline]
    fn subtract(&mut self, chunk: &Chunk) {
        self.len -= chunk.len();
        self.item_bytes -= chunk.bytes();
        self.chunk_bytes -= chunk.heap_bytes();
    }
}

impl Chain {
    pub fn starting_with(chunk: Chunk) -> Self {
        let mut chain = Self::default();
        chain.link(0, chunk);
        chain
    }

    pub fn len(&self) -> usize {
        self.totals.len
    }

    /// The room that the items take in their chunks.
    pub fn item_bytes(&self) -> usize {
        self.totals.item_bytes
    }

    pub fn heap_bytes(&self) -> usize {
        let per_link = size_of::<Link>() + ARC_HEADER_BYTES + size_of::<Chunk>();
        ARC_HEADER_BYTES + size_of::<Self>() + self.links.len() * per_link + self.totals.chunk_bytes
    }

    /// The position of the chunk that holds the item at `index`, and the item's index in it.
    pub fn locate(&self, index: usize) -> (usize, usize) {
        if index < self.len() / 2 {
            let (mut position, mut index) = (0, index);
            while index >= self.links[position].len {
                index -= self.links[position].len;
                position += 1;
            }
            return (position, index);
        }
        let (mut position, mut first) = (self.links.len(), self.len());
        while first > index {
            position -= 1;
            first -= self.links[position].len;
        }
        (position, index - first)
    }

    fn link(&mut self, position: usize, chunk: Chunk) {
        if chunk.len() > 0 {
            self.totals.add(&chunk);
            self.links.insert(position, Link { len: chunk.len(), chunk: Arc::new(chunk) });
        }
    }

    fn unlink(&mut self, positions: Range<usize>) {
        for link in self.links.drain(positions) {
            self.totals.subtract(&link.chunk);
        }
        if self.links.len() * 4 + 16 < self.links.capacity() {
            self.links.shrink_to(self.links.len() * 2);
        }
    }

    /// Changes a chunk in a way that leaves at least one item in it.
    #[inline]
    fn edit(&mut self, position: usize, change: impl FnOnce(&mut Chunk)) {
        let link = &mut self.links[position];
        let chunk = Arc::make_mut(&mut link.chunk);
        self.totals.subtract(chunk);
        change(chunk);
        self.totals.add(chunk);
        link.len = chunk.len();
    }

    #[inline]
    pub fn push(&mut self, end: End, item: &[u8], limit: Limit) {
        let position = if end == End::Front { 0 } else { self.links.len().saturating_sub(1) };
        let mut chunk = Chunk::default();
        if let Some(outer) = self.links.get(position).map(|link| &link.chunk) {
            if outer.accepts(item, limit) {
                return self.edit(position, |chunk| chunk.push(end, item));
            }
            // A list that has filled several chunks will most likely fill this one too.
            if self.links.len() > 1 && outer.heap_bytes() <= limit.bytes && item.len() < limit.bytes / 2 {
                chunk = Chunk::with_capacity(outer.heap_bytes(), end);
            }
            if outer.bytes() < outer.heap_bytes() / 8 * 7 {
                self.edit(position, Chunk::shrink_to_fit);
            }
        }
        chunk.push(end, item);
        self.link(if end == End::Front { 0 } else { self.links.len() }, chunk);
    }

    pub fn insert(&mut self, index: usize, item: &[u8], limit: Limit) {
        if index == self.len() {
            return self.push(End::Back, item, limit);
        }
        let (position, index) = self.locate(index);
        let full = &self.links[position].chunk;
        if full.accepts(item, limit) {
            return self.edit(position, |chunk| chunk.insert(index, item));
        }
        let mut single = Chunk::default();
        single.push(End::Back, item);
        if index == 0 {
            self.link(position, single);
        } else {
            let (before, after) = full.split_at(index);
            let pieces = [Chunk::concat(&[after], full.len() - index), single, Chunk::concat(&[before], index)];
            self.unlink(position..position + 1);
            pieces.into_iter().for_each(|piece| self.link(position, piece));
        }
        self.join_small_chunks(position.saturating_sub(1)..position + 3, limit);
    }

    pub fn remove(&mut self, indexes: Range<usize>, limit: Limit) {
        let is_inside = indexes.start > 0 && indexes.end < self.len();
        let (first, start) = self.locate(indexes.start);
        let (last, last_index) = self.locate(indexes.end - 1);
        let mut emptied = first..last + 1;
        if last_index + 1 < self.links[last].len {
            self.edit(last, |chunk| chunk.remove(if first == last { start } else { 0 }..last_index + 1));
            emptied.end -= 1;
        }
        if start > 0 && !emptied.is_empty() {
            self.edit(first, |chunk| chunk.remove(start..chunk.len()));
            emptied.start += 1;
        }
        if !emptied.is_empty() {
            self.unlink(emptied);
        }
        if is_inside {
            self.join_small_chunks(first.saturating_sub(1)..first + 1, limit);
        }
    }

    /// Removes up to `max` items that equal `item`, starting from `end`, and says how many.
    pub fn remove_matches(&mut self, item: &[u8], end: End, max: usize, limit: Limit) -> usize {
        // Chunks are taken off the end and put back afterwards, so that emptying many does not shift the queue each time.
        let mut visited = Self::default();
        let mut removed = 0;
        while removed < max
            && let Some(link) = self.pop_link(end)
        {
            let rest = link.chunk.without(item, end, max - removed).map_or(link.chunk, Arc::new);
            removed += link.len - rest.len();
            visited.push_link(End::Back, Link { len: rest.len(), chunk: rest });
        }
        while let Some(link) = visited.pop_link(End::Back) {
            self.push_link(end, link);
            let position = if end == End::Front { 0 } else { self.links.len().saturating_sub(2) };
            self.join_small_chunks(position..position + 1, limit);
        }
        removed
    }

    fn pop_link(&mut self, end: End) -> Option<Link> {
        let link = if end == End::Front { self.links.pop_front() } else { self.links.pop_back() }?;
        self.totals.subtract(&link.chunk);
        Some(link)
    }

    fn push_link(&mut self, end: End, link: Link) {
        if link.len > 0 {
            self.totals.add(&link.chunk);
            if end == End::Front { self.links.push_front(link) } else { self.links.push_back(link) }
        }
    }

    /// Joins each of these chunks with the next if one chunk can hold both, so that edits don't shred the list.
    fn join_small_chunks(&mut self, positions: Range<usize>, limit: Limit) {
        for position in positions.rev() {
            if let (Some(a), Some(b)) = (self.links.get(position), self.links.get(position + 1))
                && fits(a.len + b.len, a.chunk.bytes() + b.chunk.bytes(), limit)
            {
                let joined = Chunk::concat(&[a.chunk.items(), b.chunk.items()], a.len + b.len);
                self.unlink(position..position + 2);
                self.link(position, joined);
            }
        }
    }
}
