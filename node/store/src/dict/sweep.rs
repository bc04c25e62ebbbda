//! Passes over a dictionary's segments, made in slices: to find expired keys, to empty sparse pages, and to
//! repack small collections.

use super::{ChunkOrder, Cursor, Dict, Entry};
use crate::{Candidates, Value};

/// Skipping this many segments counts as much as reading one entry.
const SEGMENTS_AN_ENTRY: usize = 8;

/// Returning a page to the system counts as much as this many entries.
const ENTRIES_A_PAGE: usize = 256;

/// Copying this much of a value counts as much as reading one entry.
const COPIED_BYTES_AN_ENTRY: usize = 256;

pub(super) struct ExpirySweep {
    cursor: Cursor,
    /// No key that is still to be found has a deadline before this. Until then there is nothing to do.
    earliest: i64,
    /// The same for the keys behind the cursor. It replaces `earliest` when a pass ends.
    earliest_behind: i64,
}

impl Default for ExpirySweep {
    fn default() -> Self {
        Self { cursor: Cursor::START, earliest: i64::MAX, earliest_behind: i64::MAX }
    }
}

impl ExpirySweep {
    #[inline]
    pub fn note(&mut self, deadline: i64) {
        self.earliest = self.earliest.min(deadline);
        self.earliest_behind = self.earliest_behind.min(deadline);
    }
}

impl Dict {
    pub fn may_have_expired(&self, now_ms: i64) -> bool {
        self.expiry.earliest < now_ms
    }

    /// Goes on with the search for expired keys, which the caller must then delete. Returns how many deadlines it read.
    ///
    /// It reads only expiring entries, and only in segments whose earliest deadline has passed.
    pub fn find_expired(&mut self, now_ms: i64, effort: usize, mut found: impl FnMut(&[u8])) -> usize {
        let (mut examined, mut segments) = (0, 0);
        while examined + segments / SEGMENTS_AN_ENTRY < effort {
            let Some(cursor) = self.next_with(Candidates::Expiring, self.expiry.cursor) else {
                self.expiry = ExpirySweep { earliest: self.expiry.earliest_behind, ..ExpirySweep::default() };
                break;
            };
            let (segment, end) = self.tables.at_mut(cursor.table()).segment_and_end(cursor.hash());
            if segment.earliest_deadline < now_ms {
                let expiring = segment.entries().filter(|entry| entry.is_expiring());
                expiring.clone().for_each(Entry::prefetch);
                let mut earliest = i64::MAX;
                for entry in expiring {
                    match entry.deadline() {
                        Some(deadline) if deadline >= now_ms => earliest = earliest.min(deadline),
                        _ => found(entry.key()),
                    }
                    examined += 1;
                }
                segment.earliest_deadline = earliest;
            }
            self.expiry.earliest_behind = self.expiry.earliest_behind.min(segment.earliest_deadline);
            self.expiry.cursor = cursor.advanced_to(end);
            segments += 1;
        }
        examined
    }

    pub fn is_compacting(&self) -> bool {
        self.compaction.is_some()
    }

    pub fn restock(&mut self, now_ms: i64, order: &mut impl FnMut(ChunkOrder)) -> bool {
        self.slab.restock(now_ms, order)
    }

    pub fn release_spare_pages(&mut self) {
        self.slab.purge();
    }

    /// Does a slice of compaction, starting one if it is worth it. Returns whether there is more to do.
    pub fn compact(&mut self, effort: usize) -> bool {
        if self.slab.release_spare_pages(effort.div_ceil(ENTRIES_A_PAGE)) {
            return true;
        }
        let Some(mut cursor) = self.compaction.or_else(|| self.slab.begin_evacuation().then_some(Cursor::START)) else {
            return false;
        };
        let mut done = 0;
        while done < effort {
            let Some(start) = self.skip_empty(cursor) else {
                self.slab.end_evacuation();
                self.compaction = None;
                return true;
            };
            let (segment, end) = self.tables.at_mut(start.table()).segment_and_end(start.hash());
            segment.evacuate(&mut self.slab);
            done += 1 + segment.len();
            cursor = start.advanced_to(end);
        }
        self.compaction = Some(cursor);
        true
    }

    /// Gives the small collections from `cursor` on new buffers, and returns the cursor to go on from.
    pub fn repack(&mut self, mut cursor: Cursor, effort: usize) -> Option<Cursor> {
        // They are freed at the end, or each copy would take the place of the last original.
        let mut originals: Vec<Value> = Vec::new();
        let mut done = 0;
        while done < effort {
            let start = self.skip_empty(cursor).filter(|_| self.heap_bytes > 0)?;
            let (segment, end) = self.tables.at_mut(start.table()).segment_and_end(start.hash());
            segment.entries().for_each(Entry::prefetch);
            for original in segment.entries_mut().filter_map(|entry| entry.value_mut()?.repack()) {
                done += original.as_ref().heap_bytes() / COPIED_BYTES_AN_ENTRY;
                originals.push(original);
            }
            done += 1 + segment.len();
            cursor = start.advanced_to(end);
        }
        Some(cursor)
    }
}
