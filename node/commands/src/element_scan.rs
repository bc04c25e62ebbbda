//! What HSCAN, SSCAN and ZSCAN share.

use slotwise_resp::glob;
use slotwise_store::Collection;

use crate::{Call, Error, Outcome};

/// Is shown each name, with its value if the type has such.
type Found<'a> = &'a mut dyn FnMut(&[u8], Option<&[u8]>);

/// `step` takes a cursor and a count, and gives the next cursor.
pub(crate) fn reply<T: Collection>(call: &mut Call, step: impl FnOnce(&T, u64, usize, Found) -> u64) -> Outcome {
    let cursor = std::str::from_utf8(call.arg(2)).ok().and_then(|text| text.parse().ok());
    let cursor = cursor.ok_or(Error::fixed("ERR invalid cursor"))?;
    let mut options = call.options(3);
    let (mut page, mut len, mut next) = (slotwise_resp::Reply::new(call.reply.protocol()), 0, 0);
    if let Some(collection) = call.db.read::<T>(call.arg(1))? {
        let (mut count, mut pattern) = (10, None);
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"COUNT" => count = usize::try_from(options.integer()?).ok().filter(|&n| n > 0).ok_or(Error::SYNTAX)?,
                b"MATCH" => pattern = Some(options.value()?).filter(|&pattern| pattern != b"*"),
                _ => return Err(Error::SYNTAX),
            }
        }
        next = step(collection, cursor, count, &mut |name, value| {
            if pattern.is_none_or(|pattern| glob::matches(pattern, name)) {
                len += std::iter::once(name).chain(value).map(|string| page.bulk(string)).count();
            }
        });
    }
    call.reply.array(2);
    call.reply.bulk_integer(next);
    call.reply.array(len);
    call.reply.raw(page.as_bytes());
    Ok(())
}
