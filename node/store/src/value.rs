//! What a key can hold: owned, borrowed, and by its Rust type.

use crate::{Hash, List, Set, SharedString, SortedSet, Str, Stream};

/// The key holds another type than the one asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("WRONGTYPE Operation against a key holding the wrong kind of value")]
pub struct WrongType;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    String,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
}

impl Type {
    pub const ALL: [Self; 6] = [Self::String, Self::List, Self::Hash, Self::Set, Self::SortedSet, Self::Stream];

    /// The name that TYPE gives.
    pub fn name(self) -> &'static str {
        match self {
            Self::String => "string",
            Self::List => "list",
            Self::Hash => "hash",
            Self::Set => "set",
            Self::SortedSet => "zset",
            Self::Stream => "stream",
        }
    }
}

/// What the keyspace needs of a value that it holds by handle.
///
/// The type must be at most 16 bytes, and a big value must clone cheaply: a snapshot freezes it by cloning it.
pub trait Collection: Stored + Clone + Default + Send + 'static {
    /// Whether the key outlives its last element, as a stream's does.
    const KEPT_WHEN_EMPTY: bool = false;

    fn len(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes owned outside the handle. This is asked twice on every write, so it takes constant time.
    fn heap_bytes(&self) -> usize;

    /// The name that OBJECT ENCODING gives.
    fn encoding(&self) -> &'static str;
}

/// Ties a Rust type to its variant of [`Value`].
pub trait Stored: Into<Value> {
    const TYPE: Type;

    fn from_ref(value: ValueRef<'_>) -> Option<&Self>;

    fn from_mut(value: ValueMut<'_>) -> Option<&mut Self>;
}

#[derive(Clone)]
pub enum Value {
    String(SharedString),
    List(List),
    Hash(Hash),
    Set(Set),
    SortedSet(SortedSet),
    Stream(Stream),
}

#[derive(Clone, Copy)]
pub enum ValueRef<'a> {
    String(Str<'a>),
    List(&'a List),
    Hash(&'a Hash),
    Set(&'a Set),
    SortedSet(&'a SortedSet),
    Stream(&'a Stream),
}

pub enum ValueMut<'a> {
    String(&'a mut SharedString),
    List(&'a mut List),
    Hash(&'a mut Hash),
    Set(&'a mut Set),
    SortedSet(&'a mut SortedSet),
    Stream(&'a mut Stream),
}

macro_rules! stored {
    ($($name:ident),*) => {$(
        impl From<$name> for Value {
            fn from(value: $name) -> Self {
                Self::$name(value)
            }
        }

        impl Stored for $name {
            const TYPE: Type = Type::$name;

            #[inline]
            fn from_ref(value: ValueRef<'_>) -> Option<&Self> {
                if let ValueRef::$name(value) = value { Some(value) } else { None }
            }

            #[inline]
            fn from_mut(value: ValueMut<'_>) -> Option<&mut Self> {
                if let ValueMut::$name(value) = value { Some(value) } else { None }
            }
        }
    )*};
}

stored!(List, Hash, Set, SortedSet, Stream);

macro_rules! collections {
    ($($name:ident),*) => {$(
        impl Collection for $name {
            #[inline]
            fn len(&self) -> usize {
                $name::len(self)
            }

            #[inline]
            fn heap_bytes(&self) -> usize {
                $name::heap_bytes(self)
            }

            fn encoding(&self) -> &'static str {
                $name::encoding(self)
            }
        }
    )*};
}

collections!(List, Hash, Set, SortedSet);

impl Collection for Stream {
    const KEPT_WHEN_EMPTY: bool = true;

    fn len(&self) -> usize {
        self.log().len() as usize
    }

    fn heap_bytes(&self) -> usize {
        Stream::heap_bytes(self)
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }
}

/// Evaluates `$string` for a string, and `$other` for whichever collection the value is.
macro_rules! by_type {
    ($value:expr, $text:pat => $string:expr, $collection:ident => $other:expr) => {
        match $value {
            ValueRef::String($text) => $string,
            ValueRef::List($collection) => $other,
            ValueRef::Hash($collection) => $other,
            ValueRef::Set($collection) => $other,
            ValueRef::SortedSet($collection) => $other,
            ValueRef::Stream($collection) => $other,
        }
    };
}

impl Value {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::String(string) => ValueRef::String(Str::Shared(string)),
            Self::List(list) => ValueRef::List(list),
            Self::Hash(hash) => ValueRef::Hash(hash),
            Self::Set(set) => ValueRef::Set(set),
            Self::SortedSet(sorted_set) => ValueRef::SortedSet(sorted_set),
            Self::Stream(stream) => ValueRef::Stream(stream),
        }
    }
}

impl ValueMut<'_> {
    /// Puts a copy in the place of a collection that is one small buffer, and returns the original.
    pub(crate) fn repack(self) -> Option<Value> {
        /// A larger block has its pages to itself.
        const MOST_BYTES: usize = 14 * 1024;
        fn renew<T: Collection>(is_packed: bool, collection: &mut T) -> Option<Value> {
            let is_small = is_packed && collection.heap_bytes() <= MOST_BYTES;
            is_small.then(|| std::mem::replace(collection, collection.clone()).into())
        }
        match self {
            Self::List(list) => renew(list.is_packed(), list),
            Self::Hash(hash) => renew(hash.is_packed(), hash),
            Self::Set(set) => renew(set.is_packed(), set),
            Self::SortedSet(sorted_set) => renew(sorted_set.is_packed(), sorted_set),
            Self::String(_) | Self::Stream(_) => None,
        }
    }
}

impl<'a> ValueRef<'a> {
    pub fn value_type(self) -> Type {
        fn type_of<T: Stored>(_: &T) -> Type {
            T::TYPE
        }
        by_type!(self, _ => Type::String, collection => type_of(collection))
    }

    #[inline]
    pub fn as_string(self) -> Result<&'a [u8], WrongType> {
        if let Self::String(string) = self { Ok(string.bytes()) } else { Err(WrongType) }
    }

    #[inline]
    pub fn downcast<T: Collection>(self) -> Result<&'a T, WrongType> {
        T::from_ref(self).ok_or(WrongType)
    }

    /// A copy that later writes do not reach. It shares the memory of a big value.
    pub fn to_value(self) -> Value {
        by_type!(self, string => string.to_shared().into(), collection => collection.clone().into())
    }

    /// A string's bytes, or a collection's elements.
    pub fn len(self) -> usize {
        by_type!(self, string => string.len(), collection => Collection::len(collection))
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The bytes that the value owns outside its key's entry.
    #[inline]
    pub fn heap_bytes(self) -> usize {
        by_type!(self, string => string.heap_bytes(), collection => Collection::heap_bytes(collection))
    }

    pub fn encoding(self) -> &'static str {
        by_type!(self, string => string.encoding(), collection => Collection::encoding(collection))
    }

    /// Whether this is a collection with no elements, of a type whose key goes with its last one.
    pub fn is_vacant(self) -> bool {
        fn is_vacant<T: Collection>(collection: &T) -> bool {
            !T::KEPT_WHEN_EMPTY && collection.is_empty()
        }
        by_type!(self, _ => false, collection => is_vacant(collection))
    }
}
