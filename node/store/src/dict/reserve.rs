//! Huge pages that another thread gets ready for a slab that grows quickly.
//!
//! The first write to a huge page can take milliseconds: the kernel may have to compact memory to find one, and a
//! hypervisor to back it. So the slab's own thread never makes that write. With no chunk ready, it takes small pages.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, Sender};

use super::chunk::Chunk;

/// A slab grows quickly while its new chunks are no further apart than this. The kernel joins the small pages of a
/// slower one into huge pages by itself.
const QUICK_GROWTH_MS: i64 = 500;

/// One is not enough, because the tables of all slots outgrow their arrays at about the same time.
const MOST_CHUNKS: usize = 2;

/// The reserve is counted nowhere, so it stays within this fraction of the slab.
const SLAB_CHUNKS_FOR_EACH: usize = 4;

/// A wish for a huge page.
pub struct ChunkOrder(Sender<Chunk>);

impl ChunkOrder {
    /// Can take milliseconds.
    pub fn fulfil(self) {
        _ = self.0.send(Chunk::map_huge());
    }
}

#[derive(Default)]
pub(super) struct Reserve {
    ordered: VecDeque<Receiver<Chunk>>,
    /// The slab's chunks when it was last seen to have more, and when that was.
    last_growth: Option<(usize, i64)>,
    is_wanted: bool,
}

impl Reserve {
    pub fn take(&mut self) -> Option<Chunk> {
        let chunk = self.ordered.front()?.try_recv().ok()?;
        self.ordered.pop_front();
        Some(chunk)
    }

    /// Orders what is missing, or gives up what is no longer needed. Returns whether the slab grows quickly.
    pub fn restock(&mut self, slab_chunks: usize, now_ms: i64, order: &mut impl FnMut(ChunkOrder)) -> bool {
        let is_recent = self.last_growth.is_some_and(|(_, at_ms)| (0..=QUICK_GROWTH_MS).contains(&(now_ms - at_ms)));
        let has_grown = slab_chunks > self.last_growth.map_or(0, |(chunks, _)| chunks);
        if has_grown {
            self.last_growth = Some((slab_chunks, now_ms));
        }
        self.is_wanted = is_recent && (has_grown || self.is_wanted);
        let wanted = if self.is_wanted { MOST_CHUNKS.min(slab_chunks / SLAB_CHUNKS_FOR_EACH) } else { 0 };
        self.ordered.resize_with(wanted, || {
            let (sender, receiver) = mpsc::channel();
            order(ChunkOrder(sender));
            receiver
        });
        self.is_wanted
    }

    /// Until the slab grows again.
    pub fn give_up(&mut self) {
        self.ordered.clear();
        self.is_wanted = false;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn restock(reserve: &mut Reserve, slab_chunks: usize, now_ms: i64) -> Vec<ChunkOrder> {
        let mut orders = Vec::new();
        reserve.restock(slab_chunks, now_ms, &mut |order| orders.push(order));
        orders
    }

    #[test]
    fn a_slab_that_grows_slowly_or_is_small_has_no_reserve() {
        let (mut slow, mut small) = (Reserve::default(), Reserve::default());
        assert!((0..100).all(|step| restock(&mut slow, 8 + step / 10, 100 * step as i64).is_empty()));
        assert!((1..SLAB_CHUNKS_FOR_EACH).all(|chunks| restock(&mut small, chunks, chunks as i64).is_empty()));
    }

    #[test]
    fn a_chunk_is_taken_only_once_it_is_ready_and_is_replaced_while_growth_lasts() {
        let mut reserve = Reserve::default();
        restock(&mut reserve, 8, 0);
        let orders = restock(&mut reserve, 9, 100);
        assert_eq!(orders.len(), MOST_CHUNKS);
        assert!(reserve.take().is_none());
        assert!(restock(&mut reserve, 9, 102).is_empty());

        std::thread::spawn(|| orders.into_iter().for_each(ChunkOrder::fulfil)).join().unwrap();
        assert!(reserve.take().is_some());
        assert_eq!(restock(&mut reserve, 10, 104).len(), 1);

        assert!(restock(&mut reserve, 10, 105 + QUICK_GROWTH_MS).is_empty());
        assert!(reserve.take().is_none());
    }
}
