//! The allocator of one database's entries and buckets.
//!
//! It differs from a general one in three ways: size classes are 8 bytes apart, it can name the blocks that keep
//! sparse pages alive so that their owner moves them, and a large heap lies on huge pages.

use std::alloc::{self, Layout};
use std::collections::HashMap;
use std::ptr::NonNull;

use foldhash::fast::FixedState;

use super::chunk::{CHUNK_BYTES, Chunk};
use super::reserve::{ChunkOrder, Reserve};

const PAGE_BYTES: usize = 64 * 1024;
const PAGES_A_CHUNK: usize = CHUNK_BYTES / PAGE_BYTES;

/// Larger blocks come from the global allocator.
const MAX_BLOCK_BYTES: usize = 8192;
const CACHE_LINE_BYTES: usize = 64;

/// A heap of up to this many chunks stays on small pages.
const SMALL_HEAP_CHUNKS: usize = 2;

/// Empty pages that are kept for the next allocations.
const KEPT_SPARE_PAGES: usize = 4;

/// The size of the block that serves a request: 8 bytes apart up to 256, then 16 sizes to each doubling.
#[inline]
pub(super) fn block_bytes(bytes: usize) -> usize {
    let step = if bytes <= 256 || bytes > MAX_BLOCK_BYTES { 8 } else { 1 << ((bytes - 1).ilog2() - 4) };
    (bytes + step - 1) & !(step - 1)
}

#[inline]
fn class_of(block_bytes: usize) -> usize {
    if block_bytes <= 256 {
        return block_bytes / 8;
    }
    let doubling = (block_bytes - 1).ilog2() as usize;
    16 * (doubling - 7) + (block_bytes >> (doubling - 4))
}

/// Blocks of one size.
struct Page {
    start: NonNull<u8>,
    /// The first freed block; each holds the address of the next.
    freed: Option<NonNull<u8>>,
    block_bytes: u32,
    capacity: u32,
    /// Blocks from this one on have never been handed out, so their memory may be untouched.
    untouched: u32,
    live: u32,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// It has room, and is at this index in its class's list.
    Open(u32),
    Full,
    /// It gets no new blocks, and its old ones are being moved out.
    Evacuating,
    Unused,
}

#[derive(Default)]
pub(super) struct Slab {
    chunks: Vec<Chunk>,
    reserve: Reserve,
    chunk_at: HashMap<usize, u32, FixedState>,
    pages: Vec<Page>,
    /// For each size class, the pages that have room.
    open: Vec<Vec<u32>>,
    /// Unused pages that still take memory.
    spare: Vec<u32>,
    /// Unused pages that take none, except as part of the newest huge page.
    released: Vec<u32>,
    paged_bytes: usize,
    oversize_bytes: usize,
}

impl Slab {
    /// An uninitialised block of [`block_bytes`], aligned to 8 bytes, and to a cache line if its size is a multiple.
    /// It is valid until it is freed or the slab is dropped.
    #[inline]
    pub fn allocate(&mut self, bytes: usize) -> NonNull<u8> {
        let bytes = block_bytes(bytes.max(8));
        if bytes > MAX_BLOCK_BYTES {
            return self.allocate_oversize(bytes);
        }
        let class = class_of(bytes);
        let index = match self.open.get(class).and_then(|open| open.last()) {
            Some(&index) => index,
            None => self.open_page(bytes),
        };
        let page = &mut self.pages[index as usize];
        let block = if let Some(block) = page.freed {
            // SAFETY: `free` wrote the link into this block, and nobody has had the block since.
            page.freed = unsafe { block.cast().read() };
            block
        } else {
            page.untouched += 1;
            // SAFETY: an open page with no freed block has an untouched one.
            unsafe { page.start.add((page.untouched as usize - 1) * bytes) }
        };
        page.live += 1;
        if page.live == page.capacity {
            page.state = State::Full;
            self.open[class].pop();
        }
        self.paged_bytes += bytes;
        block
    }

    /// # Safety
    /// The block came from this slab with the same [`block_bytes`], and is not used again.
    pub unsafe fn free(&mut self, block: NonNull<u8>, bytes: usize) {
        let bytes = block_bytes(bytes.max(8));
        if bytes > MAX_BLOCK_BYTES {
            self.oversize_bytes -= bytes;
            // SAFETY: `allocate_oversize` made it with this layout.
            return unsafe { alloc::dealloc(block.as_ptr(), oversize_layout(bytes)) };
        }
        let index = self.page_of(block).expect("the block is from this slab");
        let page = &mut self.pages[index as usize];
        debug_assert_eq!(page.block_bytes as usize, bytes);
        // SAFETY: the block is ours again, and has the size and alignment of a pointer at least.
        unsafe { block.cast().write(page.freed) };
        page.freed = Some(block);
        page.live -= 1;
        self.paged_bytes -= bytes;
        if page.live == 0 {
            self.close(index, State::Unused);
            self.spare.push(index);
        } else if page.state == State::Full {
            self.reopen(index);
        }
    }

    /// The bytes of live blocks that lie in pages.
    pub fn paged_bytes(&self) -> usize {
        self.paged_bytes
    }

    pub fn oversize_bytes(&self) -> usize {
        self.oversize_bytes
    }

    /// The bytes of the pages that have not been returned to the system.
    pub fn page_bytes(&self) -> usize {
        (self.pages.len() - self.released.len()) * PAGE_BYTES
    }

    /// Chooses the sparsest pages of each class, as many as the others have room for. Chooses none, and returns false,
    /// unless that frees enough to be worth a pass over all blocks.
    pub fn begin_evacuation(&mut self) -> bool {
        let worthwhile_bytes = (self.paged_bytes / 32).max(8 * PAGE_BYTES);
        if self.page_bytes() - self.paged_bytes < worthwhile_bytes {
            return false;
        }
        let needless_pages = |open: &[u32]| {
            let pages = open.iter().map(|&index| &self.pages[index as usize]);
            let room: usize = pages.clone().map(|page| (page.capacity - page.live) as usize).sum();
            pages.take(1).map(|page| room / page.capacity as usize).sum::<usize>()
        };
        let counts: Vec<usize> = self.open.iter().map(|open| needless_pages(open)).collect();
        if counts.iter().sum::<usize>() * PAGE_BYTES < worthwhile_bytes {
            return false;
        }
        for (class, count) in counts.into_iter().enumerate().filter(|&(_, count)| count > 0) {
            let mut open = self.open[class].clone();
            open.select_nth_unstable_by_key(count - 1, |&index| self.pages[index as usize].live);
            open[..count].iter().for_each(|&index| self.close(index, State::Evacuating));
        }
        true
    }

    /// Whether the block's owner should move it to a new one.
    pub fn is_evacuating(&self, block: NonNull<u8>) -> bool {
        self.page_of(block).is_some_and(|index| self.pages[index as usize].state == State::Evacuating)
    }

    pub fn end_evacuation(&mut self) {
        for index in 0..self.pages.len() {
            if self.pages[index].state == State::Evacuating {
                self.reopen(index as u32);
            }
        }
    }

    /// Returns up to `limit` empty pages to the system, and says whether more are waiting.
    pub fn release_spare_pages(&mut self, limit: usize) -> bool {
        let keep = self.spare.len().saturating_sub(limit).max(KEPT_SPARE_PAGES).min(self.spare.len());
        for index in self.spare.drain(keep..) {
            let start = self.pages[index as usize].start;
            // SAFETY: a spare page lies in its chunk and has no live block.
            unsafe { self.chunks[index as usize / PAGES_A_CHUNK].release(start, PAGE_BYTES) };
            self.released.push(index);
        }
        self.spare.len() > KEPT_SPARE_PAGES
    }

    /// See [`Reserve::restock`].
    pub fn restock(&mut self, now_ms: i64, order: &mut impl FnMut(ChunkOrder)) -> bool {
        self.reserve.restock(self.chunks.len(), now_ms, order)
    }

    /// Returns the spare pages to the system, the reserve, and what is unused of the newest huge page.
    pub fn purge(&mut self) {
        self.reserve.give_up();
        self.release_spare_pages(usize::MAX);
        let newest = self.chunks.len().saturating_sub(1);
        for &index in self.released.iter().filter(|&&index| index as usize / PAGES_A_CHUNK == newest) {
            // SAFETY: a released page lies in its chunk and has no live block.
            unsafe { self.chunks[newest].release(self.pages[index as usize].start, PAGE_BYTES) };
        }
    }

    #[inline]
    fn page_of(&self, block: NonNull<u8>) -> Option<u32> {
        let address = block.addr().get();
        let chunk = self.chunk_at.get(&(address / CHUNK_BYTES))?;
        Some(chunk * PAGES_A_CHUNK as u32 + (address % CHUNK_BYTES / PAGE_BYTES) as u32)
    }

    #[cold]
    fn allocate_oversize(&mut self, bytes: usize) -> NonNull<u8> {
        self.oversize_bytes += bytes;
        let layout = oversize_layout(bytes);
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { alloc::alloc(layout) }).unwrap_or_else(|| alloc::handle_alloc_error(layout))
    }

    #[cold]
    fn open_page(&mut self, block_bytes: usize) -> u32 {
        if self.spare.is_empty() && self.released.is_empty() {
            self.add_chunk();
        }
        let index = self.spare.pop().or_else(|| self.released.pop()).expect("a new chunk has pages");
        let page = &mut self.pages[index as usize];
        (page.freed, page.untouched) = (None, 0);
        (page.block_bytes, page.capacity) = (block_bytes as u32, (PAGE_BYTES / block_bytes) as u32);
        self.reopen(index);

        let chunk = index as usize / PAGES_A_CHUNK;
        let neighbours = &self.pages[chunk * PAGES_A_CHUNK..][..PAGES_A_CHUNK];
        if self.chunks.len() > SMALL_HEAP_CHUNKS && neighbours.iter().all(|page| page.state != State::Unused) {
            self.chunks[chunk].set_huge(true);
        }
        index
    }

    fn add_chunk(&mut self) {
        let chunk = self.reserve.take().unwrap_or_else(Chunk::map);
        let first = self.pages.len() as u32;
        self.pages.extend((0..PAGES_A_CHUNK).map(|page| Page {
            // SAFETY: the offset is within the chunk.
            start: unsafe { chunk.start().add(page * PAGE_BYTES) },
            freed: None,
            block_bytes: 0,
            capacity: 0,
            untouched: 0,
            live: 0,
            state: State::Unused,
        }));
        self.released.extend((first..self.pages.len() as u32).rev());
        self.chunk_at.insert(chunk.start().addr().get() / CHUNK_BYTES, self.chunks.len() as u32);
        self.chunks.push(chunk);
        self.open.resize(class_of(MAX_BLOCK_BYTES) + 1, Vec::new());
    }

    fn reopen(&mut self, index: u32) {
        let page = &mut self.pages[index as usize];
        let open = &mut self.open[class_of(page.block_bytes as usize)];
        page.state = State::Open(open.len() as u32);
        open.push(index);
    }

    fn close(&mut self, index: u32, state: State) {
        let page = &mut self.pages[index as usize];
        if let State::Open(position) = std::mem::replace(&mut page.state, state) {
            let open = &mut self.open[class_of(page.block_bytes as usize)];
            open.swap_remove(position as usize);
            if let Some(&moved) = open.get(position as usize) {
                self.pages[moved as usize].state = State::Open(position);
            }
        }
    }
}

fn oversize_layout(bytes: usize) -> Layout {
    Layout::from_size_align(bytes, CACHE_LINE_BYTES).expect("keys are far smaller than the address space")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_block_size_has_a_class_of_its_own() {
        let mut sizes: Vec<_> = (8..=MAX_BLOCK_BYTES).map(block_bytes).collect();
        assert!(sizes.iter().zip(8..).all(|(&block, asked)| block >= asked && block - asked <= (asked / 16).max(7)));
        sizes.dedup();
        assert!(sizes.iter().zip(1..).all(|(&block, class)| class_of(block) == class && block_bytes(block) == block));
    }

    struct Block {
        start: NonNull<u8>,
        bytes: usize,
        fill: u8,
    }

    fn allocate(slab: &mut Slab, bytes: usize, fill: u8) -> Block {
        let start = slab.allocate(bytes);
        assert_eq!(start.addr().get() % if bytes.is_multiple_of(64) { 64 } else { 8 }, 0);
        // SAFETY: the block has that many bytes.
        unsafe { start.write_bytes(fill, bytes) };
        Block { start, bytes, fill }
    }

    fn free(slab: &mut Slab, block: &Block) {
        // SAFETY: the block is live, and was filled when it was allocated.
        let contents = unsafe { std::slice::from_raw_parts(block.start.as_ptr(), block.bytes) };
        assert!(contents == vec![block.fill; block.bytes], "another block overlapped this one");
        // SAFETY: the callers forget the block.
        unsafe { slab.free(block.start, block.bytes) };
    }

    #[test]
    fn blocks_keep_their_contents_through_churn_evacuation_and_release() {
        let (mut slab, mut blocks, mut rng) = (Slab::default(), Vec::new(), fastrand::Rng::with_seed(7));
        for _ in 0..3 {
            for now_ms in 0..30_000 {
                slab.restock(now_ms / 100, &mut ChunkOrder::fulfil);
                let bytes = if rng.u8(..) == 0 { rng.usize(8..10_000) } else { 250 * rng.usize(1..4) };
                blocks.push(allocate(&mut slab, bytes, rng.u8(..)));
            }
            rng.shuffle(&mut blocks);
            blocks.drain(blocks.len() / 5..).for_each(|block| free(&mut slab, &block));

            let sparse_bytes = slab.page_bytes();
            assert!(slab.begin_evacuation());
            for block in &mut blocks {
                if slab.is_evacuating(block.start) {
                    free(&mut slab, block);
                    *block = allocate(&mut slab, block.bytes, block.fill);
                }
            }
            slab.end_evacuation();
            while slab.release_spare_pages(10) {}
            slab.purge();
            assert!(slab.page_bytes() < sparse_bytes * 2 / 3);
            assert!(!slab.begin_evacuation());
        }
        blocks.iter().for_each(|block| free(&mut slab, block));
        assert_eq!((slab.paged_bytes(), slab.oversize_bytes()), (0, 0));
    }
}
