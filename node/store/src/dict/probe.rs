//! The way to a key's entry, one cache miss at a time.

use super::bucket::Bucket;
use super::chunk::prefetch;
use super::segment::{Segment, tag_of};
use super::table::Table;
use super::{Dict, Entry, Located};

/// Few keys lie further from their home than this many buckets.
const MOST_OVERFLOWS: u8 = 3;

#[derive(Clone, Copy)]
pub(crate) struct Probe<'a>(Fetched<'a>);

#[derive(Clone, Copy)]
enum Fetched<'a> {
    Table { table: &'a Table, hash: u64 },
    Bucket { segment: &'a Segment, index: u32, position: u16, tag: u8, overflows: u8 },
}

pub(crate) enum Probed<'a> {
    Further(Probe<'a>),
    /// It has the key's hash, as far as a bucket knows that.
    Found(&'a Entry),
}

impl Dict {
    #[inline]
    pub fn probe(&self, located: &Located) -> Option<Probe<'_>> {
        let table = self.tables.get(located.slot.index())?;
        prefetch(table);
        Some(Probe(Fetched::Table { table, hash: located.hash }))
    }
}

impl<'a> Probe<'a> {
    #[inline]
    pub fn advance(self) -> Option<Probed<'a>> {
        let (segment, index, position, tag, overflows) = match self.0 {
            Fetched::Table { table, hash } => {
                let segment = table.segment_for(hash).1;
                let position = segment.position_of(hash);
                (segment, segment.home(position), position, tag_of(hash), 0)
            }
            Fetched::Bucket { segment, index, position, tag, overflows } => {
                let bucket = segment.bucket(index as usize)?;
                let mut tagged = bucket.lanes_tagged(tag).filter_map(|lane| bucket.get(lane));
                if let Some(entry) = tagged.find(|entry| entry.position() == position) {
                    entry.prefetch();
                    return Some(Probed::Found(entry));
                }
                if !bucket.has_overflowed() || overflows == MOST_OVERFLOWS {
                    return None;
                }
                (segment, segment.after(index as usize), position, tag, overflows + 1)
            }
        };
        prefetch::<Bucket>(segment.bucket(index)?);
        Some(Probed::Further(Probe(Fetched::Bucket { segment, index: index as u32, position, tag, overflows })))
    }
}
