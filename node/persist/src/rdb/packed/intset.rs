//! The intset: a width, a count, and that many integers in ascending order.

use super::{Element, integer, length};

pub fn unpack(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let (width, count) = (length(&mut rest)?, length(&mut rest)?);
    if !matches!(width, 2 | 4 | 8) || count == 0 || count.checked_mul(width) != Some(rest.len()) {
        return None;
    }
    let elements: Vec<_> = std::iter::from_fn(|| integer(&mut rest, width)).collect();
    let ascends = elements.is_sorted_by(|a, b| matches!((a, b), (Element::Integer(a), Element::Integer(b)) if a < b));
    ascends.then_some(elements)
}
