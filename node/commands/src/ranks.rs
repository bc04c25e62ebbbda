//! Ranges of positions in a list or sorted set, as commands write them.

use std::ops::Range;

/// Both ends are included, and negative ones count from the end. What lies outside `len` is cut off.
pub(crate) fn between(first: i64, last: i64, len: usize) -> Range<usize> {
    let len = len as i64;
    let absolute = |index: i64| if index < 0 { index + len } else { index };
    let start = absolute(first).clamp(0, len);
    start as usize..absolute(last).saturating_add(1).clamp(start, len) as usize
}

/// The position that an index names, if there is one.
pub(crate) fn at(index: i64, len: usize) -> Option<usize> {
    usize::try_from(if index < 0 { index + len as i64 } else { index }).ok().filter(|&index| index < len)
}

/// The same positions, counted from the other end.
pub(crate) fn mirrored(ranks: Range<usize>, len: usize) -> Range<usize> {
    len - ranks.end..len - ranks.start
}
