//! Hiding a slot, and dropping one at once: its table is set aside, and taken apart in slices.

use slotwise_resp::{Slot, SlotSet};

use super::table::Table;
use super::{Cursor, Dict, Entry, Segment, Size};
use crate::Value;

/// A value with memory of its own counts as much as this many entries.
const ENTRIES_A_VALUE: usize = 4;

#[derive(Default)]
pub(super) struct Dropped {
    /// A snapshot from before the drop has yet to give out each one's keys from its cursor on.
    owed: Vec<(Table, Cursor)>,
    free: Vec<Table>,
    /// The table that is being taken apart, and the first of its segments that is left.
    opened: Option<(Table, usize)>,
}

impl Dropped {
    pub fn tables_mut(&mut self) -> impl Iterator<Item = &mut Table> {
        let owed = self.owed.iter_mut().map(|(table, _)| table);
        owed.chain(&mut self.free).chain(self.opened.iter_mut().map(|(table, _)| table))
    }
}

impl Dict {
    pub fn hidden_slots(&self) -> Option<&SlotSet> {
        self.tables.hidden()
    }

    pub fn set_hidden(&mut self, slot: Slot, is_hidden: bool) {
        self.tables.set_hidden(slot, is_hidden);
        if self.slot_stats(slot).expires > 0 {
            // The search for expired keys has been passing the slot by.
            self.expiry.note(i64::MIN);
        }
    }

    /// Empties a slot. `walked_to` is the position of a snapshot that covers it.
    pub fn drop_slot(&mut self, slot: Slot, walked_to: Option<Cursor>) {
        let Some(table) = self.tables.take(slot) else { return };
        let start = Cursor::new(slot.index(), 0);
        let owed_from = walked_to.filter(|cursor| cursor.table() <= slot.index()).map(|cursor| cursor.max(start));
        match owed_from {
            Some(cursor) => self.dropped.owed.push((table, cursor)),
            None => self.dropped.free.push(table),
        }
    }

    /// Visits a bucket's worth of the dropped keys that a snapshot is owed. False if there are none.
    pub fn scan_owed(&mut self, visit: impl FnMut(&Entry)) -> bool {
        let Some((table, cursor)) = self.dropped.owed.last_mut() else { return false };
        match table.scan(&self.hasher, cursor.hash(), visit) {
            Some(hash) => *cursor = Cursor::new(cursor.table(), hash),
            None => self.dropped.free.extend(self.dropped.owed.pop().map(|(table, _)| table)),
        }
        true
    }

    pub fn forget_owed(&mut self) {
        self.dropped.free.extend(self.dropped.owed.drain(..).map(|(table, _)| table));
    }

    /// Frees about `effort` dropped entries, and adds their values to `values`. False if none could be freed.
    pub fn reclaim(&mut self, effort: usize, values: &mut Vec<Value>) -> bool {
        let mut done = 0;
        while done + values.len() * ENTRIES_A_VALUE < effort
            && let Some((mut table, next)) = self.dropped.opened.take().or_else(|| Some((self.dropped.free.pop()?, 0)))
        {
            let segment = std::mem::replace(&mut table.segments_mut()[next], Segment::empty(0));
            done += 1 + segment.len();
            segment.entries().for_each(Entry::prefetch);
            segment.dissolve(&mut self.slab, |slab, _, entry| {
                let size = Size::of(&entry);
                self.entry_bytes -= size.block;
                self.heap_bytes -= size.heap;
                self.tables.unlisted_expiring -= usize::from(entry.is_expiring());
                self.deadline_sum -= i128::from(entry.deadline().unwrap_or(0));
                values.extend(entry.free(slab));
            });
            if next + 1 < table.segments().len() {
                self.dropped.opened = Some((table, next + 1));
            } else {
                self.directory_bytes -= table.directory_bytes();
            }
        }
        if self.dropped.free.is_empty() {
            self.dropped.free.shrink_to_fit();
        }
        done > 0
    }
}
