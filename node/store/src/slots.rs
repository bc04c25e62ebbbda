//! Whole slots that come or go in one step, whatever their size. Only for the cluster layout.

use slotwise_resp::SlotSet;

use crate::{Garbage, Keyspace};

impl Keyspace {
    /// Empties slots, and hides what they are given from now on. Their keys can be opened by name, and take memory,
    /// but are not counted, listed, sampled, expired or put in a snapshot.
    pub fn hide_slots(&mut self, slots: &SlotSet) {
        self.drop_slots(slots);
        let database = &mut self.databases[0];
        database.walk.leave_out(slots);
        slots.iter().for_each(|slot| database.dict.set_hidden(slot, true));
    }

    /// A snapshot that is running still leaves them out.
    pub fn show_slots(&mut self, slots: &SlotSet) {
        for slot in slots.iter() {
            self.databases[0].dict.set_hidden(slot, false);
            self.ledger.dirty += self.slot_stats(slot).keys as u64;
        }
    }

    /// Empties slots, hidden or not, and leaves them shown. Nothing is journalled, and [`Self::compact`] frees the memory.
    pub fn drop_slots(&mut self, slots: &SlotSet) {
        for slot in slots.iter() {
            self.ledger.dirty += self.slot_stats(slot).keys as u64;
            let database = &mut self.databases[0];
            database.dict.drop_slot(slot, database.walk.position_if_covering(slot));
            database.dict.set_hidden(slot, false);
        }
    }

    /// Whether there was anything to free.
    pub(crate) fn reclaim_dropped(&mut self, effort: usize) -> bool {
        let mut values = Vec::new();
        let has_worked = self.databases[0].dict.reclaim(effort, &mut values);
        self.ledger.garbage.extend(Garbage::of_values(values));
        has_worked
    }
}
