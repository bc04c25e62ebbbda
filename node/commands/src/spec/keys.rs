//! Where a command's keys are among its arguments.

use slotwise_resp::number::parse_i64;

bitflags::bitflags! {
    /// What a command does with a key. Declared in the order that `COMMAND` shows.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        /// Only reads it.
        const RO = 1 << 0;
        /// Reads and changes it.
        const RW = 1 << 1;
        /// Overwrites it.
        const OW = 1 << 2;
        /// Removes it.
        const RM = 1 << 3;
        /// Its data reaches the user, or another key.
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        /// A shard channel: routed like a key, but none.
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// The arguments promise more keys than they hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadKeyCount;

/// Reports each key's position and flags. The arguments have passed the arity check, and nothing else.
pub type KeyFinder = fn(&[&[u8]], &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount>;

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After this word, which is looked for from position `from` on; backwards from the end if that is negative.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// `last` counts from the beginning, or from the end if negative. With a `share` of 2, only half the rest are keys.
    Range {
        last: isize,
        step: usize,
        share: usize,
    },
    /// A count, and then that many keys.
    Counted,
    Unknown,
}

impl KeySpec {
    const fn new(begin: Begin, find: Find) -> KeySpec {
        KeySpec { begin, find, flags: KeyFlags::empty() }
    }

    /// One key.
    pub const fn at(index: usize) -> KeySpec {
        Self::range(index, index as isize, 1)
    }

    /// Every `step`th argument from `first` to `last`, where -1 is the last argument.
    pub const fn range(first: usize, last: isize, step: usize) -> KeySpec {
        let last = if last < 0 { last } else { last - first as isize };
        Self::new(Begin::Index(first), Find::Range { last, step, share: 0 })
    }

    /// A count at `index`, and then that many keys.
    pub const fn counted(index: usize) -> KeySpec {
        Self::new(Begin::Index(index), Find::Counted)
    }

    /// One key after a word.
    pub const fn after(word: &'static str, from: isize) -> KeySpec {
        Self::new(Begin::Keyword { word, from }, Find::Range { last: 0, step: 1, share: 0 })
    }

    /// All the arguments after a word if `share` is 0, or the first half of them if it is 2.
    pub const fn all_after(word: &'static str, from: isize, share: usize) -> KeySpec {
        Self::new(Begin::Keyword { word, from }, Find::Range { last: -1, step: 1, share })
    }

    /// Keys that only a [`KeyFinder`] can find.
    pub const fn unknown() -> KeySpec {
        Self::new(Begin::Unknown, Find::Unknown)
    }

    pub const fn with(mut self, flags: KeyFlags) -> KeySpec {
        self.flags = self.flags.union(flags);
        self
    }

    pub fn for_each_key(&self, args: &[&[u8]], mut found: impl FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
        let Some(begin) = self.begin.position(args) else { return Ok(()) };
        let rest = args.len().saturating_sub(begin);
        let (first, span, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (begin, last as usize + 1, step),
            Find::Range { last, step, share } => (begin, (rest / share.max(1)).saturating_add_signed(last + 1), step),
            Find::Counted => {
                let count = args.get(begin).and_then(|count| usize::try_from(parse_i64(count)?).ok());
                (begin + 1, count.ok_or(BadKeyCount)?, 1)
            }
            Find::Unknown => return Ok(()),
        };
        if span > args.len().saturating_sub(first) {
            return Err(BadKeyCount);
        }
        (first..first + span).step_by(step).for_each(|index| found(index, self.flags));
        Ok(())
    }
}

impl Begin {
    fn position(self, args: &[&[u8]]) -> Option<usize> {
        match self {
            Begin::Index(index) => Some(index),
            Begin::Keyword { word, from } => {
                let is_word = |index: &usize| args[*index].eq_ignore_ascii_case(word.as_bytes());
                let last = args.len().checked_sub(1)?;
                let found = match usize::try_from(from) {
                    Ok(from) => (from..last).find(is_word),
                    Err(_) => (1..=args.len().checked_add_signed(from)?).rfind(is_word),
                };
                found.map(|index| index + 1)
            }
            Begin::Unknown => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys_of(spec: KeySpec, line: &str) -> Result<String, BadKeyCount> {
        let words: Vec<&str> = line.split(' ').collect();
        let args: Vec<&[u8]> = words.iter().map(|word| word.as_bytes()).collect();
        let mut keys = String::new();
        spec.for_each_key(&args, |index, _| keys += words[index]).map(|()| keys)
    }

    #[test]
    fn each_kind_of_spec_finds_its_keys() {
        assert_eq!(keys_of(KeySpec::range(1, -1, 2), "mset a 1 b 2").unwrap(), "ab");
        assert_eq!(keys_of(KeySpec::range(1, -2, 1), "blpop a b 0").unwrap(), "ab");
        assert_eq!(keys_of(KeySpec::counted(2), "eval script 2 a b c").unwrap(), "ab");
        assert_eq!(keys_of(KeySpec::all_after("STREAMS", 1, 2), "xread count 1 streams a b 0 0").unwrap(), "ab");
        assert_eq!(keys_of(KeySpec::after("STORE", 2), "georadius store 1").unwrap(), "");
    }

    #[test]
    fn a_count_beyond_the_arguments_is_refused() {
        for count in ["2", "-1", "x", "9223372036854775807"] {
            assert_eq!(keys_of(KeySpec::counted(1), &format!("zunion {count} a")), Err(BadKeyCount));
        }
    }
}
