//! Hash slots, and sets of them.

use std::fmt;
use std::ops::RangeInclusive;

/// One of the 16,384 parts that a cluster divides its keys into.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16384;
    pub const FIRST: Slot = Slot(0);
    pub const LAST: Slot = Slot(Self::COUNT as u16 - 1);

    /// `None` when the number is out of range.
    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| number <= Self::LAST.0).map(Slot)
    }

    #[inline]
    pub fn of_key(key: &[u8]) -> Slot {
        Slot(crate::crc::checksum(hash_tag(key)) & Self::LAST.0)
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + ExactSizeIterator + Clone {
        Self::FIRST.through(Self::LAST)
    }

    /// This slot, `last`, and those between them.
    pub fn through(self, last: Slot) -> impl DoubleEndedIterator<Item = Slot> + ExactSizeIterator + Clone {
        (self.0..last.0 + 1).map(Slot)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The part of a key that decides its slot: what the first braces enclose, or the whole key if that is nothing.
#[inline]
pub fn hash_tag(key: &[u8]) -> &[u8] {
    let (words, rest) = key.as_chunks::<8>();
    let has_brace = |bytes: &[u8]| bytes.iter().fold(false, |found, &byte| found | (byte == b'{'));
    if words.iter().any(|word| has_brace(word)) || has_brace(rest) { enclosed(key) } else { key }
}

#[inline(never)]
fn enclosed(key: &[u8]) -> &[u8] {
    // Keys are too short to repay a call to the vector search.
    let find = |byte, text| memchr::arch::all::memchr::One::new(byte).find(text);
    let Some(open) = find(b'{', key) else { return key };
    let after = &key[open + 1..];
    match find(b'}', after) {
        None | Some(0) => key,
        Some(close) => &after[..close],
    }
}

const WORDS: usize = Slot::COUNT / 64;

/// A set of slots, as a bitmap.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SlotSet([u64; WORDS]);

impl SlotSet {
    pub const BYTES: usize = Slot::COUNT / 8;

    pub const fn new() -> SlotSet {
        SlotSet([0; WORDS])
    }

    pub const fn full() -> SlotSet {
        SlotSet([u64::MAX; WORDS])
    }

    /// From the layout of the cluster bus: slot `n` is bit `n % 8` of byte `n / 8`.
    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> SlotSet {
        let (words, _) = bytes.as_chunks();
        SlotSet(std::array::from_fn(|index| u64::from_le_bytes(words[index])))
    }

    pub fn to_bytes(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        for (chunk, word) in bytes.as_chunks_mut().0.iter_mut().zip(self.0) {
            *chunk = word.to_le_bytes();
        }
        bytes
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] & (1 << (slot.0 % 64)) != 0
    }

    /// Whether the slot was new to the set.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let was_absent = !self.contains(slot);
        self.0[slot.index() / 64] |= 1 << (slot.0 % 64);
        was_absent
    }

    /// Whether the slot was in the set.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let was_present = self.contains(slot);
        self.0[slot.index() / 64] &= !(1 << (slot.0 % 64));
        was_present
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn union(&self, other: &SlotSet) -> SlotSet {
        SlotSet(std::array::from_fn(|index| self.0[index] | other.0[index]))
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        SlotSet(std::array::from_fn(|index| self.0[index] & other.0[index]))
    }

    pub fn difference(&self, other: &SlotSet) -> SlotSet {
        SlotSet(std::array::from_fn(|index| self.0[index] & !other.0[index]))
    }

    /// In ascending order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        (0u16..).zip(&self.0).flat_map(|(index, &word)| {
            let mut left = word;
            std::iter::from_fn(move || {
                let bit = (left != 0).then(|| left.trailing_zeros() as u16)?;
                left &= left - 1;
                Some(Slot(index * 64 + bit))
            })
        })
    }

    /// The runs of consecutive slots, in ascending order.
    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<Slot>> + '_ {
        let mut from = 0;
        std::iter::from_fn(move || {
            let first = self.next_with(true, from)?;
            from = self.next_with(false, first).unwrap_or(Slot::COUNT);
            Some(Slot(first as u16)..=Slot(from as u16 - 1))
        })
    }

    /// The first position, from `from` on, whose bit is `present`.
    fn next_with(&self, present: bool, from: usize) -> Option<usize> {
        (from / 64..WORDS).find_map(|index| {
            let word = if present { self.0[index] } else { !self.0[index] };
            let word = if index == from / 64 { word & (u64::MAX << (from % 64)) } else { word };
            (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
        })
    }
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet::new()
    }
}

impl Extend<Slot> for SlotSet {
    fn extend<I: IntoIterator<Item = Slot>>(&mut self, slots: I) {
        for slot in slots {
            self.insert(slot);
        }
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::new();
        set.extend(slots);
        set
    }
}

/// As `CLUSTER NODES` shows slots: `0-99 150 200-299`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.ranges().enumerate() {
            let (gap, first, last) = (if index == 0 { "" } else { " " }, range.start(), range.end());
            if first == last { write!(f, "{gap}{first}") } else { write!(f, "{gap}{first}-{last}") }?;
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_to_the_slots_that_clients_compute() {
        for (key, slot) in [("hello", 866), ("{foo}1", 12182), ("{user100}.name", 8831), ("", 0)] {
            assert_eq!(Slot::of_key(key.as_bytes()).number(), slot, "{key}");
        }
    }

    #[test]
    fn only_the_first_braces_count_and_only_when_they_enclose_something() {
        for (key, tag) in [("a{b}{c}", "b"), ("a{}{c}", "a{}{c}"), ("a{{b}}", "{b"), ("a{b", "a{b"), ("}a{b}", "b")] {
            assert_eq!(hash_tag(key.as_bytes()), tag.as_bytes(), "{key}");
        }
    }

    #[test]
    fn a_set_lists_its_runs_and_survives_the_bus_layout() {
        let set: SlotSet = [0, 1, 2, 63, 64, 100, 16383].into_iter().filter_map(Slot::new).collect();
        assert_eq!(set.to_string(), "0-2 63-64 100 16383");
        assert_eq!(set.iter().count(), set.len());
        assert_eq!(set.to_bytes()[0], 0b111);
        assert_eq!(SlotSet::from_bytes(&set.to_bytes()), set);
        assert_eq!(SlotSet::full().to_string(), "0-16383");
    }
}
