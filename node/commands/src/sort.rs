//! SORT and SORT_RO.

use std::cmp::Ordering;
use std::ops::Range;

use slotwise_store::{Db, End, Event, List, ValueRef};

use crate::args::{self, Keyword};
use crate::{BadKeyCount, Call, Error, Handler, KeyFlags, Outcome, Spec, ranks};

pub const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "sort" -2 => |call| sort(call, true), [WRITE DENYOOM],
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA] [STORE destination]",
        "Puts the elements of a list, set or sorted set in order, and gets or saves them.",
        keys [at(1): RO ACCESS, unknown(): RO ACCESS, unknown(): OW UPDATE], finder [sort_keys],
        acl [SET SORTEDSET LIST DANGEROUS];
    "sort_ro" -2 => |call| sort(call, false), [READONLY],
        "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]",
        "Gets the elements of a list, set or sorted set in order.",
        keys [at(1): RO ACCESS, unknown(): RO ACCESS], acl [SET SORTEDSET LIST DANGEROUS];
};

fn sort_keys(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    let (mut option, mut destination) = (2, None);
    while option + 1 < args.len() {
        let word = Keyword::new(args[option]);
        if word.as_bytes() == b"STORE" {
            destination = Some(option + 1);
        }
        option += match word.as_bytes() {
            b"LIMIT" => 3,
            b"BY" | b"GET" | b"STORE" => 2,
            _ => 1,
        };
    }
    found(1, KeyFlags::RO | KeyFlags::ACCESS);
    destination.into_iter().for_each(|index| found(index, KeyFlags::OW | KeyFlags::UPDATE));
    Ok(())
}

/// How to get from an element to a value.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`.
    Itself,
    /// `prefix*suffix` names a string, and `prefix*suffix->field` a field of a hash.
    Lookup { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
    /// Anything else leads nowhere.
    Nothing,
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Self {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Self::Itself } else { Self::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Lookup { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Lookup { prefix, suffix: rest, field: None },
        }
    }

    fn follow<'v>(self, db: &'v mut Db, element: &'v [u8]) -> Option<&'v [u8]> {
        match self {
            Self::Itself => Some(element),
            Self::Nothing => None,
            Self::Lookup { prefix, suffix, field } => {
                match (db.get(&[prefix, element, suffix].concat())?.value(), field) {
                    (ValueRef::Hash(hash), Some(field)) => hash.get(field),
                    (value, None) => value.as_string().ok(),
                    _ => None,
                }
            }
        }
    }
}

#[derive(Default)]
struct Request<'a> {
    by: Option<Pattern<'a>>,
    /// A BY pattern with no star asks for the elements as they lie.
    is_unsorted: bool,
    is_descending: bool,
    is_alphabetic: bool,
    limit: Option<(i64, i64)>,
    gets: Vec<Pattern<'a>>,
    destination: Option<&'a [u8]>,
}

impl<'a> Request<'a> {
    fn parse(call: &Call<'a>, may_store: bool) -> Result<Self, Error> {
        // The keys that a pattern leads to are not known in time to route the command or to check permissions.
        let allow_pattern = |option: &str| match (call.config.cluster_enabled, call.caller.reads_any_key) {
            (true, _) => Err(Error::other(format_args!("{option} option of SORT denied in Cluster mode."))),
            (_, false) => {
                Err(Error::other(format_args!("{option} option of SORT denied due to insufficient ACL permissions.")))
            }
            _ => Ok(()),
        };
        let mut request = Request::default();
        let mut options = call.options(2);
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"ASC" => request.is_descending = false,
                b"DESC" => request.is_descending = true,
                b"ALPHA" => request.is_alphabetic = true,
                b"LIMIT" if options.rest().len() >= 2 => request.limit = Some((options.integer()?, options.integer()?)),
                b"STORE" if may_store => request.destination = Some(options.value()?),
                b"BY" => match Pattern::parse(options.value()?) {
                    pattern @ Pattern::Lookup { .. } => {
                        allow_pattern("BY")?;
                        request.by = Some(pattern);
                    }
                    _ => request.is_unsorted = true,
                },
                b"GET" => {
                    request.gets.push(Pattern::parse(options.value()?));
                    allow_pattern("GET")?;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        if request.gets.is_empty() {
            request.gets.push(Pattern::Itself);
        }
        Ok(request)
    }

    /// What LIMIT leaves of `len` elements.
    fn page(&self, len: usize) -> Range<usize> {
        let (offset, count) = self.limit.unwrap_or((0, -1));
        let start = usize::try_from(offset).unwrap_or(0).min(len);
        start..start + usize::try_from(count).unwrap_or(len).min(len - start)
    }

    /// The chosen elements in their order. They are copies, because following a pattern may expire keys.
    fn select(&mut self, db: &mut Db, key: &[u8], is_script: bool) -> Result<Vec<Vec<u8>>, Error> {
        let Some(value) = db.get(key).map(|item| item.value()) else { return Ok(Vec::new()) };
        let is_set = matches!(value, ValueRef::Set(_));
        // A set has no order that a replica would agree on.
        if is_set && self.is_unsorted && (is_script || self.destination.is_some()) {
            (self.is_unsorted, self.is_alphabetic, self.by) = (false, true, None);
        }
        let (len, page) = (value.len(), self.page(value.len()));
        let wanted = if self.is_unsorted { page.clone() } else { 0..len };
        let is_reversed = self.is_unsorted && self.is_descending && !is_set;
        let wanted = if is_reversed { ranks::mirrored(wanted, len) } else { wanted };
        let mut elements: Vec<Vec<u8>> = match value {
            ValueRef::List(list) => list.range(wanted).map(<[u8]>::to_vec).collect(),
            ValueRef::SortedSet(set) => set.range(wanted).map(|(member, _)| member.to_vec()).collect(),
            ValueRef::Set(set) => {
                set.iter().skip(wanted.start).take(wanted.len()).map(|member| member.to_vec()).collect()
            }
            _ => return Err(Error::WRONG_TYPE),
        };
        if is_reversed {
            elements.reverse();
        }
        if self.is_unsorted {
            return Ok(elements);
        }

        let weighed = elements.into_iter().map(|element| Ok((self.weigh(db, &element)?, element)));
        let mut weighed = weighed.collect::<Result<Vec<_>, Error>>()?;
        // Elements with equal strings as weights stay as they lie, where they lie in an order.
        let breaks_ties = is_set || !self.is_alphabetic || self.by.is_none();
        weighed.sort_by(|(a_weight, a), (b_weight, b)| {
            let order = a_weight.partial_cmp(b_weight).unwrap_or(Ordering::Equal);
            let order = if breaks_ties { order.then_with(|| a.cmp(b)) } else { order };
            if self.is_descending { order.reverse() } else { order }
        });
        Ok(weighed.drain(page).map(|(_, element)| element).collect())
    }

    fn weigh(&self, db: &mut Db, element: &[u8]) -> Result<Weight, Error> {
        const NOT_A_NUMBER: Error = Error::fixed("ERR One or more scores can't be converted into double");
        if self.is_alphabetic {
            return Ok(Weight::Text(self.by.and_then(|by| by.follow(db, element)).map(<[u8]>::to_vec)));
        }
        let text = self.by.unwrap_or(Pattern::Itself).follow(db, element);
        text.map_or(Some(0.0), args::padded_float).map(Weight::Number).ok_or(NOT_A_NUMBER)
    }
}

#[derive(PartialEq, PartialOrd)]
enum Weight {
    Number(f64),
    Text(Option<Vec<u8>>),
}

fn sort(call: &mut Call, may_store: bool) -> Outcome {
    let (key, mut request) = (call.arg(1), Request::parse(call, may_store)?);
    let elements = request.select(&mut call.db, key, call.caller.is_script)?;
    let outputs = elements.iter().flat_map(|element| request.gets.iter().map(move |get| (element, get)));
    let Some(destination) = request.destination else {
        call.reply.array(elements.len() * request.gets.len());
        outputs.for_each(|(element, get)| call.reply.bulk_or_null(get.follow(&mut call.db, element)));
        return Ok(());
    };
    let (mut list, packing) = (List::new(), call.packing());
    outputs.for_each(|(element, get)| {
        list.push(End::Back, get.follow(&mut call.db, element).unwrap_or_default(), &packing)
    });
    call.reply.count(list.len());
    call.db.store(destination, list, Event::list("sortstore"));
    Ok(())
}
