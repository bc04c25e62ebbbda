//! A set of integers as a sorted array, in the narrowest width that holds them all.

use crate::container::Packed;

pub(super) fn empty() -> Packed {
    Packed::with_width(size_of::<i16>())
}

#[inline]
pub(super) fn get(set: &Packed, index: usize) -> Option<i64> {
    let bytes = set.body().get(index * set.width()..)?;
    Some(match set.width() {
        2 => i16::from_le_bytes(*bytes.first_chunk()?).into(),
        4 => i32::from_le_bytes(*bytes.first_chunk()?).into(),
        _ => i64::from_le_bytes(*bytes.first_chunk()?),
    })
}

/// The index of a number, or else the index at which it belongs.
pub(super) fn search(set: &Packed, number: i64) -> Result<usize, usize> {
    let (mut low, mut high) = (0, set.len());
    while low < high {
        let middle = low.midpoint(high);
        if get(set, middle) < Some(number) { low = middle + 1 } else { high = middle }
    }
    if get(set, low) == Some(number) { Ok(low) } else { Err(low) }
}

pub(super) fn insert(set: &mut Packed, number: i64) -> bool {
    let Err(index) = search(set, number) else { return false };
    let needed = match number {
        _ if i16::try_from(number).is_ok() => 2,
        _ if i32::try_from(number).is_ok() => 4,
        _ => 8,
    };
    if needed > set.width() {
        widen(set, needed);
    }
    let at = index * set.width();
    set.splice(at..at, 0, &[&number.to_le_bytes()[..set.width()]]);
    true
}

fn widen(set: &mut Packed, width: usize) {
    let numbers: Vec<_> = (0..).map_while(|index| get(set, index)).map(i64::to_le_bytes).collect();
    *set = Packed::with_width(width);
    set.splice(0..0, 0, &numbers.iter().map(|bytes| &bytes[..width]).collect::<Vec<_>>());
}

pub(super) fn remove(set: &mut Packed, number: i64) -> bool {
    let Ok(index) = search(set, number) else { return false };
    set.splice(index * set.width()..(index + 1) * set.width(), 1, &[]);
    true
}
