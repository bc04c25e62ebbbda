//! A short run of byte strings in one allocation of exactly their size.

use std::ops::Range;

use super::block_size;

const HEADER_BYTES: usize = 4;
const COUNT_BITS: u32 = 28;
/// A length byte of this value is followed by the real length in four bytes.
const LONG: u8 = u8::MAX;

/// A header, then the strings, each behind its length. The header holds their count and a width: strings that all have
/// the same small width, such as the numbers of an integer set, are stored without lengths.
#[derive(Clone, Default)]
pub(crate) struct Packed(Box<[u8]>);

impl Packed {
    /// However high the directives are set, a value unpacks at this size: every change may move all of it.
    const MAX_BYTES: usize = 64 << 20;

    /// An empty run of strings that are each `width` bytes long, 15 at most.
    pub fn with_width(width: usize) -> Self {
        Self(((width as u32) << COUNT_BITS).to_le_bytes().into())
    }

    fn header(&self) -> u32 {
        self.0.first_chunk().map_or(0, |header| u32::from_le_bytes(*header))
    }

    pub fn len(&self) -> usize {
        (self.header() & ((1 << COUNT_BITS) - 1)) as usize
    }

    /// The width of every string, or 0 if each has its own length.
    pub fn width(&self) -> usize {
        (self.header() >> COUNT_BITS) as usize
    }

    pub fn body(&self) -> &[u8] {
        self.0.get(HEADER_BYTES..).unwrap_or_default()
    }

    pub fn heap_bytes(&self) -> usize {
        block_size(self.0.len())
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.0.len() + bytes <= Self::MAX_BYTES
    }

    pub fn strings(&self) -> Strings<'_> {
        Strings { rest: self.body() }
    }

    pub fn pairs(&self) -> Pairs<'_> {
        Pairs(self.strings())
    }

    /// The part of the body that holds `wanted`.
    pub fn find(&self, wanted: &[u8]) -> Option<Range<usize>> {
        let mut strings = self.strings();
        loop {
            let start = self.offset_of(&strings);
            if same(strings.next()?, wanted) {
                return Some(start..self.offset_of(&strings));
            }
        }
    }

    /// The part of the body that holds the pair whose first string is `key`, and the second string of that pair.
    pub fn find_pair(&self, key: &[u8]) -> Option<(Range<usize>, &[u8])> {
        self.find_pair_by(|first, _| same(first, key))
    }

    pub fn find_pair_by(&self, mut wanted: impl FnMut(&[u8], &[u8]) -> bool) -> Option<(Range<usize>, &[u8])> {
        let mut pairs = self.pairs();
        loop {
            let start = self.offset_of(&pairs.0);
            let (first, second) = pairs.next()?;
            if wanted(first, second) {
                return Some((start..self.offset_of(&pairs.0), second));
            }
        }
    }

    /// The part of the body that holds the strings with these indexes.
    pub fn span(&self, indexes: Range<usize>) -> Range<usize> {
        let mut strings = self.strings();
        strings.by_ref().take(indexes.start).count();
        let start = self.offset_of(&strings);
        strings.by_ref().take(indexes.len()).count();
        start..self.offset_of(&strings)
    }

    /// The empty span after the last string.
    pub fn end(&self) -> Range<usize> {
        self.body().len()..self.body().len()
    }

    fn offset_of(&self, strings: &Strings) -> usize {
        self.body().len() - strings.rest.len()
    }

    /// Puts `added` in the place of the `removed` strings that `span` holds.
    pub fn splice(&mut self, span: Range<usize>, removed: usize, added: &[&[u8]]) {
        let header = self.header() + added.len() as u32 - removed as u32;
        let has_lengths = self.width() == 0;
        let length_bytes = |string: &[u8]| match string.len() {
            _ if !has_lengths => 0,
            len if len < usize::from(LONG) => 1,
            _ => 5,
        };
        let added_bytes = added.iter().map(|string| length_bytes(string) + string.len()).sum();
        let mut at = HEADER_BYTES + span.start;
        self.resize_span(span, added_bytes);
        self.0[..HEADER_BYTES].copy_from_slice(&header.to_le_bytes());
        for string in added {
            match length_bytes(string) {
                0 => {}
                1 => self.0[at] = string.len() as u8,
                _ => {
                    self.0[at] = LONG;
                    self.0[at + 1..at + 5].copy_from_slice(&(string.len() as u32).to_le_bytes());
                }
            }
            at += length_bytes(string);
            self.0[at..at + string.len()].copy_from_slice(string);
            at += string.len();
        }
    }

    fn resize_span(&mut self, span: Range<usize>, bytes: usize) {
        if span.len() == bytes && !self.0.is_empty() {
            return;
        }
        let old_len = HEADER_BYTES + self.body().len();
        let new_len = old_len - span.len() + bytes;
        let mut buffer = std::mem::take(&mut self.0).into_vec();
        buffer.reserve_exact(new_len.saturating_sub(buffer.len()));
        buffer.resize(new_len.max(old_len), 0);
        buffer.copy_within(HEADER_BYTES + span.end..old_len, HEADER_BYTES + span.start + bytes);
        buffer.truncate(new_len);
        self.0 = buffer.into_boxed_slice();
    }
}

/// Neighbours tend to share a length and a prefix, so the last byte rules most of them out without a call to memcmp.
#[inline]
fn same(a: &[u8], b: &[u8]) -> bool {
    a.len() == b.len() && a.last() == b.last() && a == b
}

#[derive(Clone)]
pub(crate) struct Strings<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (string, rest) = match self.rest.split_first()? {
            (&LONG, rest) => {
                let (len, rest) = rest.split_first_chunk()?;
                rest.split_at(u32::from_le_bytes(*len) as usize)
            }
            (&len, rest) => rest.split_at(len.into()),
        };
        self.rest = rest;
        Some(string)
    }
}

#[derive(Clone)]
pub(crate) struct Pairs<'a>(Strings<'a>);

impl<'a> Iterator for Pairs<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        Some((self.0.next()?, self.0.next()?))
    }
}
