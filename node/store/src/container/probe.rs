//! The way to an element of a collection, one cache miss at a time.

use super::page::{Page, Tag};
use super::{Packed, Table};
use crate::dict::prefetch_bytes;

/// A longer run is read in order, which the processor sees for itself.
const MOST_PACKED_BYTES: usize = 256;

/// Where a hash, set or sorted set looks its elements up.
pub(crate) enum Interior<'a> {
    Packed(&'a Packed),
    Table(&'a Table),
}

#[derive(Clone, Copy)]
pub(crate) struct ElementProbe<'a>(Fetched<'a>);

#[derive(Clone, Copy)]
enum Fetched<'a> {
    Table(&'a Table, &'a [u8]),
    Page(&'a Page, u64),
    Slots(&'a Page, Tag),
}

impl<'a> Interior<'a> {
    #[inline]
    pub fn probe(self, element: &'a [u8]) -> Option<ElementProbe<'a>> {
        match self {
            Interior::Packed(packed) => {
                prefetch_bytes(packed.body(), MOST_PACKED_BYTES);
                None
            }
            Interior::Table(table) => {
                prefetch_bytes(table, usize::MAX);
                Some(ElementProbe(Fetched::Table(table, element)))
            }
        }
    }
}

impl ElementProbe<'_> {
    #[inline]
    pub fn advance(self) -> Option<Self> {
        Some(Self(match self.0 {
            Fetched::Table(table, element) => {
                let (page, hash) = table.page_for(element);
                prefetch_bytes(page, usize::MAX);
                Fetched::Page(page, hash)
            }
            Fetched::Page(page, hash) => {
                let tag = super::table::tag(hash, page.depth);
                page.prefetch_slots(tag);
                Fetched::Slots(page, tag)
            }
            Fetched::Slots(page, tag) => {
                page.prefetch_record(tag);
                return None;
            }
        }))
    }
}
