//! SCAN, and the cursor, options and reply that it shares with HSCAN, SSCAN and ZSCAN.

use slotwise_resp::Reply;
use slotwise_resp::glob::Pattern;
use slotwise_store::Collection;

use crate::args::{self, Options};
use crate::{Call, Error, Handler, Outcome, Spec};

pub const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "scan" -2 => scan, [READONLY], "cursor [MATCH pattern] [COUNT count] [TYPE type]", "Lists keys, a few at a time.",
        tips ["nondeterministic_output", "request_policy:special", "response_policy:special"];
};

/// A call ends after this many steps for each key that was asked for, even if it has found none.
const STEPS_A_KEY: usize = 10;

fn scan(call: &mut Call) -> Outcome {
    let mut cursor = parse_cursor(call.arg(1))?;
    let filter = Filter::parse(call.options(2), true)?;
    let (mut page, mut seen) = (Page::default(), 0);
    for _ in 0..filter.count.saturating_mul(STEPS_A_KEY) {
        cursor = call.db.scan(cursor, |item| {
            seen += 1;
            let is_of_type = filter.type_name.is_none_or(|name| args::is(name, item.value().value_type().name()));
            if is_of_type && filter.matches(item.key()) {
                page.push(item.key());
            }
        });
        if cursor == 0 || seen >= filter.count {
            break;
        }
    }
    page.write(cursor, call.reply);
    Ok(())
}

/// Takes an element's name, and its value if it has one.
pub(crate) type Found<'a> = &'a mut dyn FnMut(&[u8], Option<&[u8]>);

/// Runs `key cursor [MATCH pattern] [COUNT count]`. `step` gets the cursor and the count, and returns the next cursor.
pub(crate) fn scan_collection<T: Collection>(
    call: &mut Call,
    step: impl FnOnce(&T, u64, usize, Found<'_>) -> u64,
) -> Outcome {
    let (key, mut cursor, options) = (call.arg(1), parse_cursor(call.arg(2))?, call.options(3));
    let mut page = Page::default();
    if let Some(collection) = call.db.read::<T>(key)? {
        let filter = Filter::parse(options, false)?;
        cursor = step(collection, cursor, filter.count, &mut |name, value| {
            if filter.matches(name) {
                page.push(name);
                value.into_iter().for_each(|value| page.push(value));
            }
        });
    } else {
        cursor = 0;
    }
    page.write(cursor, call.reply);
    Ok(())
}

/// Clients that keep cursors in signed integers may send negative ones, and some start with an empty string.
fn parse_cursor(arg: &[u8]) -> Result<u64, Error> {
    let number = |digits| str::from_utf8(digits).ok()?.parse::<u64>().ok();
    match arg {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(u64::wrapping_neg),
        digits => number(digits),
    }
    .ok_or(Error::fixed("ERR invalid cursor"))
}

struct Filter<'a> {
    count: usize,
    pattern: Option<Pattern<&'a [u8]>>,
    type_name: Option<&'a [u8]>,
}

impl<'a> Filter<'a> {
    fn parse(mut options: Options<'a>, takes_type: bool) -> Result<Self, Error> {
        let mut filter = Self { count: 10, pattern: None, type_name: None };
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"COUNT" => {
                    let count = usize::try_from(options.integer()?).ok();
                    filter.count = count.filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
                }
                b"MATCH" => filter.pattern = Some(Pattern::new(options.value()?)?).filter(|it| it.as_bytes() != b"*"),
                b"TYPE" if takes_type => filter.type_name = Some(options.value()?),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| pattern.matches(name))
    }
}

/// What a call has found. It is kept aside because the reply starts with the cursor, which is known last.
#[derive(Default)]
struct Page {
    items: Reply,
    len: usize,
}

impl Page {
    fn push(&mut self, item: &[u8]) {
        self.items.bulk(item);
        self.len += 1;
    }

    fn write(&self, cursor: u64, reply: &mut Reply) {
        reply.array(2);
        reply.bulk_integer(cursor);
        reply.array(self.len);
        reply.raw(self.items.as_bytes());
    }
}
