//! A database's tables, in groups that are made on first use and know their totals.

use fastrand::Rng;
use slotwise_resp::{Slot, SlotSet};

use super::table::Table;
use crate::{Candidates, Layout};

const GROUP_LEN: usize = 128;
const CLUSTER_GROUPS: usize = Slot::COUNT / GROUP_LEN;

#[derive(Default)]
struct Group {
    tables: Box<[Table]>,
    keys: usize,
    expiring: usize,
}

impl Group {
    fn count(&self, candidates: Candidates) -> usize {
        match candidates {
            Candidates::AllKeys => self.keys,
            Candidates::Expiring => self.expiring,
        }
    }
}

pub(super) struct Tables {
    pub layout: Layout,
    groups: Vec<Group>,
    total: Group,
    /// Tables that are in no total, and that only a lookup by key reaches.
    hidden: Option<Box<SlotSet>>,
    /// The keys with a deadline in hidden tables, and in those that were taken out and are not freed yet.
    pub unlisted_expiring: usize,
    /// The bytes of the groups.
    pub bytes: usize,
}

impl Tables {
    pub fn new(layout: Layout) -> Self {
        Self { layout, groups: Vec::new(), total: Group::default(), hidden: None, unlisted_expiring: 0, bytes: 0 }
    }

    pub fn count(&self, candidates: Candidates) -> usize {
        self.total.count(candidates)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&Table> {
        self.groups.get(index / GROUP_LEN)?.tables.get(index % GROUP_LEN)
    }

    pub fn hidden(&self) -> Option<&SlotSet> {
        self.hidden.as_deref()
    }

    #[inline]
    fn is_hidden(&self, index: usize) -> bool {
        self.hidden.as_ref().is_some_and(|hidden| Slot::new(index).is_some_and(|slot| hidden.contains(slot)))
    }

    pub fn shown(&self, index: usize) -> Option<&Table> {
        self.get(index).filter(|_| !self.is_hidden(index))
    }

    pub fn set_hidden(&mut self, slot: Slot, is_hidden: bool) {
        if is_hidden == self.is_hidden(slot.index()) {
            return;
        }
        let counts = self.get(slot.index()).map(|table| (table.keys as isize, table.expiring as isize));
        counts.into_iter().for_each(|(keys, expiring)| self.adjust(slot.index(), -keys, -expiring));
        let hidden = self.hidden.get_or_insert_default();
        _ = if is_hidden { hidden.insert(slot) } else { hidden.remove(slot) };
        self.hidden.take_if(|hidden| hidden.is_empty());
        counts.into_iter().for_each(|(keys, expiring)| self.adjust(slot.index(), keys, expiring));
    }

    /// Leaves an empty table in the place of one that has keys.
    pub fn take(&mut self, slot: Slot) -> Option<Table> {
        let &Table { keys, expiring, .. } = self.get(slot.index()).filter(|table| table.keys > 0)?;
        self.adjust(slot.index(), -(keys as isize), -(expiring as isize));
        self.unlisted_expiring += expiring;
        Some(std::mem::take(self.at_mut(slot.index())))
    }

    /// A table that has been made.
    #[inline]
    pub fn at(&self, index: usize) -> &Table {
        &self.groups[index / GROUP_LEN].tables[index % GROUP_LEN]
    }

    #[inline]
    pub fn at_mut(&mut self, index: usize) -> &mut Table {
        &mut self.groups[index / GROUP_LEN].tables[index % GROUP_LEN]
    }

    #[cold]
    pub fn make(&mut self, index: usize) {
        let (groups, tables) = if self.layout == Layout::Cluster { (CLUSTER_GROUPS, GROUP_LEN) } else { (1, 1) };
        self.groups.resize_with(groups, Group::default);
        self.groups[index / GROUP_LEN].tables = (0..tables).map(|_| Table::default()).collect();
        self.bytes += tables * size_of::<Table>();
    }

    /// Adds to the counts of a table, of its group and of the whole.
    #[inline]
    pub fn adjust(&mut self, index: usize, keys: isize, expiring: isize) {
        if self.is_hidden(index) {
            return self.adjust_hidden(index, keys, expiring);
        }
        let group = &mut self.groups[index / GROUP_LEN];
        let table = &mut group.tables[index % GROUP_LEN];
        for count in [&mut table.keys, &mut group.keys, &mut self.total.keys] {
            *count = count.wrapping_add_signed(keys);
        }
        for count in [&mut table.expiring, &mut group.expiring, &mut self.total.expiring] {
            *count = count.wrapping_add_signed(expiring);
        }
    }

    fn adjust_hidden(&mut self, index: usize, keys: isize, expiring: isize) {
        self.unlisted_expiring = self.unlisted_expiring.wrapping_add_signed(expiring);
        let table = self.at_mut(index);
        table.keys = table.keys.wrapping_add_signed(keys);
        table.expiring = table.expiring.wrapping_add_signed(expiring);
    }

    /// Those that are shown.
    pub fn iter(&self) -> impl Iterator<Item = &Table> {
        (0..self.groups.len() * GROUP_LEN).filter_map(|index| self.shown(index))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Table> {
        self.groups.iter_mut().flat_map(|group| &mut group.tables)
    }

    /// The first table from `index` on that has candidates.
    #[inline]
    pub fn next_with(&self, candidates: Candidates, mut index: usize) -> Option<usize> {
        loop {
            let group = self.groups.get(index / GROUP_LEN)?;
            match group.tables.get(index % GROUP_LEN).filter(|_| group.count(candidates) > 0) {
                Some(table) if table.count(candidates) > 0 && !self.is_hidden(index) => return Some(index),
                Some(_) => index += 1,
                None => index = (index + 1).next_multiple_of(GROUP_LEN),
            }
        }
    }

    /// A table, each as likely as its share of the candidates.
    pub fn random(&self, candidates: Candidates, rng: &mut Rng) -> Option<&Table> {
        let total = Some(self.count(candidates)).filter(|&total| total > 0)?;
        let (group, n) = nth_by_weight(self.groups.iter().map(|group| group.count(candidates)), rng.usize(..total));
        let tables = &self.groups[group].tables;
        let weight = |(at, table): (usize, &Table)| {
            if self.is_hidden(group * GROUP_LEN + at) { 0 } else { table.count(candidates) }
        };
        Some(&tables[nth_by_weight(tables.iter().enumerate().map(weight), n).0])
    }
}

/// Of bins with these numbers of items, the one that holds item `n`, and the item's number within it.
pub(crate) fn nth_by_weight(weights: impl Iterator<Item = usize>, mut n: usize) -> (usize, usize) {
    for (index, weight) in weights.enumerate() {
        if n < weight {
            return (index, n);
        }
        n -= weight;
    }
    unreachable!("the item is one of the total")
}
