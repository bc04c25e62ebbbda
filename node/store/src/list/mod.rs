//! The list type: one chunk of items while it is short, and a chain of chunks beyond that.

mod chain;
mod chunk;

use std::collections::vec_deque;
use std::ops::Range;
use std::sync::Arc;

use self::chain::{Chain, Link};
use self::chunk::{Chunk, Items, fits};
use crate::packing::{Limit, Packing};

/// An end of a list: commands call the front LEFT and the back RIGHT.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

#[derive(Clone)]
pub struct List(Form);

#[derive(Clone)]
enum Form {
    Packed(Chunk),
    Chained(Arc<Chain>),
}

impl Default for List {
    fn default() -> Self {
        Self(Form::Packed(Chunk::default()))
    }
}

impl List {
    pub fn new() -> Self {
        Self::default()
    }

    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(chunk) => chunk.len(),
            Form::Chained(chain) => chain.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(chunk) => chunk.heap_bytes(),
            Form::Chained(chain) => chain.heap_bytes(),
        }
    }

    /// What `OBJECT ENCODING` calls the present form.
    pub fn encoding(&self) -> &'static str {
        if self.is_packed() { "listpack" } else { "quicklist" }
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        match &self.0 {
            _ if index >= self.len() => None,
            Form::Packed(chunk) => chunk.split_at(index).1.next(),
            Form::Chained(chain) => {
                let (position, index) = chain.locate(index);
                chain.links[position].chunk.split_at(index).1.next()
            }
        }
    }

    pub fn iter(&self) -> Iter<'_> {
        self.range(0..self.len())
    }

    /// The items with these indexes, as far as the list has them.
    pub fn range(&self, indexes: Range<usize>) -> Iter<'_> {
        let indexes = self.clamp(indexes);
        let len = indexes.len();
        match &self.0 {
            _ if len == 0 => Iter::default(),
            Form::Packed(chunk) => {
                let (front, back) = (chunk.split_at(indexes.start).1, chunk.split_at(indexes.end).0);
                Iter { front, back, len, ..Iter::default() }
            }
            Form::Chained(chain) => {
                let (first, start) = chain.locate(indexes.start);
                let (last, last_index) = chain.locate(indexes.end - 1);
                Iter {
                    front: chain.links[first].chunk.split_at(start).1,
                    front_links: chain.links.range(first + 1..),
                    back: chain.links[last].chunk.split_at(last_index + 1).0,
                    back_links: chain.links.range(..last),
                    len,
                }
            }
        }
    }

    fn clamp(&self, indexes: Range<usize>) -> Range<usize> {
        let end = indexes.end.min(self.len());
        indexes.start.min(end)..end
    }

    #[inline]
    pub fn push(&mut self, end: End, item: &[u8], packing: &Packing) {
        self.prepare_for(item, packing.list);
        match &mut self.0 {
            Form::Packed(chunk) => chunk.push(end, item),
            Form::Chained(chain) => Arc::make_mut(chain).push(end, item, packing.list),
        }
    }

    /// Puts an item before the one at `index`, which is at most the length.
    pub fn insert(&mut self, index: usize, item: &[u8], packing: &Packing) {
        self.prepare_for(item, packing.list);
        match &mut self.0 {
            Form::Packed(chunk) => chunk.insert(index, item),
            Form::Chained(chain) => Arc::make_mut(chain).insert(index, item, packing.list),
        }
    }

    /// Replaces the item at `index`, which must exist.
    pub fn set(&mut self, index: usize, item: &[u8], packing: &Packing) {
        self.prepare_for(item, packing.list);
        match &mut self.0 {
            Form::Packed(chunk) => chunk.remove(index..index + 1),
            Form::Chained(chain) => Arc::make_mut(chain).remove(index..index + 1, packing.list),
        }
        self.insert(index, item, packing);
        self.pack_if_small(packing.list);
    }

    /// Removes the items with these indexes, as far as the list has them.
    pub fn remove_range(&mut self, indexes: Range<usize>, packing: &Packing) {
        let indexes = self.clamp(indexes);
        match &mut self.0 {
            _ if indexes.is_empty() => {}
            Form::Packed(chunk) => chunk.remove(indexes),
            Form::Chained(chain) => Arc::make_mut(chain).remove(indexes, packing.list),
        }
        self.pack_if_small(packing.list);
    }

    /// Removes up to `max` items that equal `item`, starting from `end`, and says how many.
    pub fn remove_matches(&mut self, item: &[u8], end: End, max: usize, packing: &Packing) -> usize {
        let removed = match &mut self.0 {
            Form::Packed(chunk) => {
                chunk.without(item, end, max).map_or(0, |rest| std::mem::replace(chunk, rest).len() - chunk.len())
            }
            Form::Chained(chain) => Arc::make_mut(chain).remove_matches(item, end, max, packing.list),
        };
        self.pack_if_small(packing.list);
        removed
    }

    #[inline]
    fn prepare_for(&mut self, item: &[u8], limit: Limit) {
        if let Form::Packed(chunk) = &mut self.0
            && !chunk.accepts(item, limit)
        {
            self.0 = Form::Chained(Arc::new(Chain::starting_with(std::mem::take(chunk))));
        }
    }

    /// Waits until half of a chunk would do, so that a list near the limit does not change form with every command.
    fn pack_if_small(&mut self, limit: Limit) {
        if let Form::Chained(chain) = &self.0
            && fits(chain.len(), chain.item_bytes(), Limit { entries: limit.entries / 2, bytes: limit.bytes / 2 })
        {
            let parts: Vec<_> = chain.links.iter().map(|link| link.chunk.items()).collect();
            self.0 = Form::Packed(Chunk::concat(&parts, chain.len()));
        }
    }
}

/// Items of a list. The two ends advance independently, and `len` keeps them from crossing.
#[derive(Clone, Default)]
pub struct Iter<'a> {
    front: Items<'a>,
    front_links: vec_deque::Iter<'a, Link>,
    back: Items<'a>,
    back_links: vec_deque::Iter<'a, Link>,
    len: usize,
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.len = self.len.checked_sub(1)?;
        self.front.next().or_else(|| {
            self.front = self.front_links.next()?.chunk.items();
            self.front.next()
        })
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.len, Some(self.len))
    }
}

impl DoubleEndedIterator for Iter<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.len = self.len.checked_sub(1)?;
        self.back.next_back().or_else(|| {
            self.back = self.back_links.next_back()?.chunk.items();
            self.back.next_back()
        })
    }
}

impl ExactSizeIterator for Iter<'_> {}
