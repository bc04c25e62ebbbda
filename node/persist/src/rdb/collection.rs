//! Builds a list, set, sorted set or hash from any of its RDB layouts, an element or a packed node at a time.

use slotwise_store::list::End;
use slotwise_store::{Hash, List, Set, SortedSet, Value};

use super::error::Problem;
use super::format::{Kind, Layout, Packing};
use super::input::{Input, Parsed, malformed, parse_score};
use super::packed::{Element, unpack};
use super::value_reader::{Scratch, ValueLimits};

const FIELD_EXPIRY: Problem = Problem::Unsupported("a hash with fields that expire");

pub struct CollectionReader {
    layout: Layout,
    value: Builder,
    /// Pieces left to read, once the header has said.
    left: Option<u64>,
}

enum Builder {
    List(List),
    Set(Set),
    SortedSet(SortedSet),
    Hash(Hash),
}

impl CollectionReader {
    pub fn new(kind: Kind, layout: Layout) -> Self {
        let value = match kind {
            Kind::List => Builder::List(List::new()),
            Kind::Set => Builder::Set(Set::new()),
            Kind::SortedSet => Builder::SortedSet(SortedSet::new()),
            Kind::Hash => Builder::Hash(Hash::new()),
        };
        Self { layout, value, left: None }
    }

    /// Reads one piece, and gives the value if that was the last. Nothing changes if the input is short.
    pub fn step(&mut self, input: &mut Input, scratch: &mut Scratch, limits: &ValueLimits) -> Parsed<Option<Value>> {
        let left = match self.left {
            None => self.header(input, limits)?,
            Some(left) => self.piece(input, scratch, limits).map(|()| left - 1)?,
        };
        self.left = Some(left);
        Ok((left == 0).then(|| self.value.take()))
    }

    fn header(&mut self, input: &mut Input, limits: &ValueLimits) -> Parsed<u64> {
        if let Layout::ExpiryThenPair { earliest: true } | Layout::PackedTriples { earliest: true } = self.layout {
            input.millis()?;
        }
        if let Layout::Packed(_) | Layout::PackedTriples { .. } = self.layout {
            return Ok(1);
        }
        let count = input.length()?;
        self.value.prepare_for(usize::try_from(count).unwrap_or(usize::MAX), limits);
        Ok(count)
    }

    fn piece(&mut self, input: &mut Input, [first, second]: &mut Scratch, limits: &ValueLimits) -> Parsed<()> {
        let value = &mut self.value;
        let added = match self.layout {
            Layout::Strings => value.add(input.string()?.decode(first)?, b"", limits),
            Layout::Pairs | Layout::ExpiryThenPair { .. } | Layout::PairThenExpiry => {
                let expires_before = matches!(self.layout, Layout::ExpiryThenPair { .. }) && input.length()? != 0;
                let (field, content) = (input.string()?, input.string()?);
                if expires_before || (self.layout == Layout::PairThenExpiry && input.millis()? != -1) {
                    return Err(FIELD_EXPIRY.into());
                }
                value.add(field.decode(first)?, content.decode(second)?, limits)
            }
            Layout::DecimalScores | Layout::BinaryScores => {
                let member = input.string()?;
                let is_binary = self.layout == Layout::BinaryScores;
                let score = if is_binary { f64::from_le_bytes(input.array()?) } else { input.decimal_double()? };
                value.add_scored(member.decode(first)?, score, limits)
            }
            Layout::Packed(packing) => value.add_all(&unpack(packing, input.string()?.decode(first)?)?, limits),
            Layout::Ziplists => value.add_all(&unpack(Packing::Ziplist, input.string()?.decode(first)?)?, limits),
            Layout::Nodes => match (input.length()?, input.string()?.decode(first)?) {
                (1, item) => value.add(item, b"", limits),
                (2, node) => value.add_all(&unpack(Packing::Listpack, node)?, limits),
                _ => return malformed("unknown kind of list node"),
            },
            Layout::PackedTriples { .. } => {
                value.add_all(&without_expiry(&unpack(Packing::Listpack, input.string()?.decode(first)?)?)?, limits)
            }
        };
        Ok(added?)
    }
}

fn without_expiry<'a>(elements: &[Element<'a>]) -> Result<Vec<Element<'a>>, Problem> {
    let (triples, []) = elements.as_chunks::<3>() else { return Err(UNEVEN) };
    if triples.iter().any(|[_, _, expiry]| *expiry != Element::Integer(0)) {
        return Err(FIELD_EXPIRY);
    }
    Ok(triples.iter().flat_map(|&[field, value, _]| [field, value]).collect())
}

const UNEVEN: Problem = Problem::Malformed("a field or member has no value");

impl Builder {
    fn prepare_for(&mut self, count: usize, limits: &ValueLimits) {
        match self {
            Builder::SortedSet(sorted_set) => sorted_set.prepare_for(count, &limits.packing),
            Builder::Hash(hash) => hash.prepare_for(count, &limits.packing),
            Builder::List(_) | Builder::Set(_) => {}
        }
    }

    /// `second` is a field's value or a member's score.
    fn add(&mut self, first: &[u8], second: &[u8], limits: &ValueLimits) -> Result<(), Problem> {
        match self {
            Builder::List(list) => list.push(End::Back, first, &limits.packing),
            Builder::Set(set) => must_be_new(set.insert(first, &limits.packing))?,
            Builder::Hash(hash) => must_be_new(hash.insert(first, second, &limits.packing))?,
            Builder::SortedSet(_) => self.add_scored(first, parse_score(second)?, limits)?,
        }
        Ok(())
    }

    fn add_scored(&mut self, member: &[u8], score: f64, limits: &ValueLimits) -> Result<(), Problem> {
        match self {
            Builder::SortedSet(set) if !score.is_nan() => must_be_new(set.insert(member, score, &limits.packing)),
            _ => Err(Problem::Malformed("a score is not a number")),
        }
    }

    fn add_all(&mut self, elements: &[Element], limits: &ValueLimits) -> Result<(), Problem> {
        let (mut digits, mut more_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
        if let Builder::List(_) | Builder::Set(_) = self {
            return elements.iter().try_for_each(|element| self.add(element.text(&mut digits), b"", limits));
        }
        let (pairs, []) = elements.as_chunks::<2>() else { return Err(UNEVEN) };
        self.prepare_for(pairs.len(), limits);
        pairs
            .iter()
            .try_for_each(|[first, second]| self.add(first.text(&mut digits), second.text(&mut more_digits), limits))
    }

    fn take(&mut self) -> Value {
        match self {
            Builder::List(list) => std::mem::take(list).into(),
            Builder::Set(set) => std::mem::take(set).into(),
            Builder::SortedSet(sorted_set) => std::mem::take(sorted_set).into(),
            Builder::Hash(hash) => std::mem::take(hash).into(),
        }
    }
}

fn must_be_new(is_new: bool) -> Result<(), Problem> {
    if is_new { Ok(()) } else { Err(Problem::Malformed("a field or member occurs twice")) }
}
