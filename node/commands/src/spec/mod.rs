//! What the command table says of a command. Dispatch, routing, ACL checks, HELP and `COMMAND` all read it.

mod flags;
mod keys;

pub use flags::{Categories, Flags, Group};
pub use keys::{BadKeyCount, Begin, Find, KeyFinder, KeyFlags, KeySpec};

/// One row of the command table; `H` is the kind of function that runs it. Write rows with [`commands!`].
#[derive(Clone, Copy, Debug)]
pub struct Spec<H> {
    /// In lower case; `object|encoding` for a subcommand.
    pub name: &'static str,
    /// The number of words, the name's among them; negative for "at least".
    pub arity: i32,
    pub flags: Flags,
    pub group: Group,
    /// Those that do not follow from the flags.
    pub own_categories: Categories,
    pub keys: &'static [KeySpec],
    /// For a command whose keys, or their flags, `keys` can only approximate.
    pub key_finder: Option<KeyFinder>,
    pub tips: &'static [&'static str],
    pub syntax: &'static str,
    pub summary: &'static str,
    pub handler: H,
}

impl<H> Spec<H> {
    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        words == needed || (self.arity < 0 && words > needed)
    }

    pub fn categories(&self) -> Categories {
        self.flags.categories(self.own_categories)
    }

    /// Gives each key's position among `args`, and what the command does with it.
    pub fn for_each_key(&self, args: &[&[u8]], mut found: impl FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
        match self.key_finder {
            Some(finder) => finder(args, &mut found),
            None => self.keys.iter().try_for_each(|spec| spec.for_each_key(args, &mut found)),
        }
    }

    pub fn with_handler<T>(&self, handler: T) -> Spec<T> {
        let Spec { name, arity, flags, group, own_categories, keys, key_finder, tips, syntax, summary, .. } = *self;
        Spec { name, arity, flags, group, own_categories, keys, key_finder, tips, syntax, summary, handler }
    }
}

/// Rows of the command table, for one [`Group`].
///
/// ```text
/// pub const COMMANDS: &[Spec<Handler>] = commands! { Hash;
///     "hget" 3 => hget, [READONLY FAST], "key field", "Gets a field's value.",
///         keys [at(1): RO ACCESS];
///     "sort" -2 => sort, [WRITE DENYOOM], "key [BY pattern] [ASC|DESC]", "Sorts a collection.",
///         keys [at(1): RO ACCESS, unknown(): OW UPDATE], finder [sort_keys], acl [LIST DANGEROUS], tips ["a_tip"];
/// };
/// ```
///
/// `keys` takes the constructors of [`KeySpec`]; `acl` replaces the group's category. The parts after the summary are
/// optional, in that order. A subcommand's container and its HELP are made by the server, from the rows.
#[macro_export]
macro_rules! commands {
    ($group:ident; $(
        $name:literal $arity:literal => $handler:expr, [$($flag:ident)*], $syntax:literal, $summary:literal
        $(, keys [$($key:ident($($key_arg:expr),*): $($key_flag:ident)+),+])?
        $(, finder [$finder:expr])?
        $(, acl [$($category:ident)*])?
        $(, tips [$($tip:literal),+])?;
    )*) => {
        &[$($crate::Spec {
            name: $name,
            arity: $arity,
            flags: $crate::Flags::empty()$(.union($crate::Flags::$flag))*,
            group: $crate::Group::$group,
            own_categories: $crate::commands!(@first
                $($crate::Categories::empty()$(.union($crate::Categories::$category))*,)?
                $crate::Group::$group.category()
            ),
            keys: &[$($($crate::KeySpec::$key($($key_arg),*)$(.with($crate::KeyFlags::$key_flag))+),+)?],
            key_finder: $crate::commands!(@first $(Some($finder),)? None),
            tips: &[$($($tip),+)?],
            syntax: $syntax,
            summary: $summary,
            handler: $handler,
        }),*]
    };
    (@first $first:expr $(, $fallback:expr)?) => { $first };
}
