//! Values that are sets of flags.

use bitflags::bitflags;

use super::choices::choose;
use crate::Invalid;
use crate::format::{Format, Own, Shape, only, spaced};

bitflags! {
    /// `notify-keyspace-events`: the classes of events to publish, and the channels to publish them on.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
    pub struct KeyspaceEvents: u16 {
        /// `K`: publish on `__keyspace@DB__:KEY`.
        const KEYSPACE = 1;
        /// `E`: publish on `__keyevent@DB__:EVENT`.
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const SORTED_SET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const MODULE = 1 << 11;
        const KEY_MISS = 1 << 12;
        const NEW_KEY = 1 << 13;
        /// `A`: every class but `KEY_MISS` and `NEW_KEY`.
        const ALL = 0b1111_1111_1100;
    }
}

impl KeyspaceEvents {
    /// In the order in which they are printed.
    const LETTERS: [(u8, Self); 15] = [
        (b'A', Self::ALL),
        (b'g', Self::GENERIC),
        (b'$', Self::STRING),
        (b'l', Self::LIST),
        (b's', Self::SET),
        (b'h', Self::HASH),
        (b'z', Self::SORTED_SET),
        (b'x', Self::EXPIRED),
        (b'e', Self::EVICTED),
        (b't', Self::STREAM),
        (b'd', Self::MODULE),
        (b'n', Self::NEW_KEY),
        (b'K', Self::KEYSPACE),
        (b'E', Self::KEYEVENT),
        (b'm', Self::KEY_MISS),
    ];

    /// Whether an event of this class is published on any channel.
    pub const fn publishes(self, class: Self) -> bool {
        self.intersects(class) && self.intersects(Self::KEYSPACE.union(Self::KEYEVENT))
    }
}

impl Format<KeyspaceEvents> for Own {
    fn assign(&self, field: &mut KeyspaceEvents, words: &[&[u8]]) -> Result<(), Invalid> {
        let class = |letter| KeyspaceEvents::LETTERS.iter().find(|(known, _)| known == letter).map(|(_, class)| *class);
        let classes: Option<_> = only(words)?.iter().map(class).collect();
        *field = classes.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    fn print(&self, field: &KeyspaceEvents) -> Vec<u8> {
        let mut left = *field;
        let mut letters = Vec::new();
        for (letter, class) in KeyspaceEvents::LETTERS {
            if left.contains(class) {
                left.remove(class);
                letters.push(letter);
            }
        }
        letters
    }
}

bitflags! {
    /// The options of `SHUTDOWN` that a signal implies. None is spelled `default`.
    #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl ShutdownFlags {
    const NAMES: [(&str, Self); 5] = [
        ("default", Self::empty()),
        ("save", Self::SAVE),
        ("nosave", Self::NOSAVE),
        ("now", Self::NOW),
        ("force", Self::FORCE),
    ];
}

impl Format<ShutdownFlags> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut ShutdownFlags, words: &[&[u8]]) -> Result<(), Invalid> {
        // No word at all is answered like a wrong one, with the list of choices.
        let words = if words.is_empty() { &[&b""[..]] } else { words };
        let flags: ShutdownFlags =
            words.iter().map(|word| choose(word, &ShutdownFlags::NAMES)).collect::<Result<_, _>>()?;
        if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        *field = flags;
        Ok(())
    }

    fn print(&self, field: &ShutdownFlags) -> Vec<u8> {
        let named = ShutdownFlags::NAMES.iter().filter(|(_, flag)| field == flag || field.intersects(*flag));
        spaced(named.map(|(name, _)| name))
    }
}
