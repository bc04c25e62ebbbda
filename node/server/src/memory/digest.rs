//! Fingerprints of data, for tests that compare two of our nodes. They do not depend on encodings or on hash order.

use std::fmt;
use std::ops::BitXor;

use data_encoding::HEXLOWER;
use sha1::{Digest as _, Sha1};
use slotwise_store::{Access, Item, Keyspace, ValueRef};

/// All zeros stands for no data.
#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    pub fn of_keyspace(keyspace: &mut Keyspace) -> Self {
        Self::of_unordered((0..keyspace.database_count()).map(|index| {
            let db = keyspace.db(index, Access::unexpiring(0));
            let of_key = |item: Item| Self::of_list([&index.to_be_bytes()[..], item.key(), &Self::of_item(item).0]);
            Self::of_unordered(db.iter().map(of_key))
        }))
    }

    /// The value, and whether it expires. Not when: nodes that were given the same TTL have different deadlines.
    pub fn of_item(item: Item) -> Self {
        let content = match item.value() {
            ValueRef::String(string) => Self::of_list([string.bytes()]),
            ValueRef::List(list) => Self::of_list(list.iter()),
            ValueRef::Set(set) => Self::of_unordered(set.iter().map(|member| Self::of_list([&*member]))),
            ValueRef::Hash(hash) => Self::of_unordered(hash.iter().map(|(field, value)| Self::of_list([field, value]))),
            ValueRef::SortedSet(set) => {
                // Adding zero turns -0 into 0, as a trip through a file may.
                Self::of_unordered(
                    set.iter().map(|(member, score)| Self::of_list([member, &(score + 0.0).to_be_bytes()])),
                )
            }
            ValueRef::Stream(stream) => Self::of_unordered(stream.log().iter().map(|entry| {
                let fields = Self::of_list(entry.fields().flat_map(|(field, value)| [field, value]));
                Self::of_list([&entry.id.to_be_bytes()[..], &fields.0])
            })),
        };
        let expires = [u8::from(item.expires_at().is_some())];
        Self::of_list([item.value().value_type().name().as_bytes(), &expires, &content.0])
    }

    fn of_list<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let mut hasher = Sha1::new();
        for part in parts {
            hasher.update(part.len().to_be_bytes());
            hasher.update(part);
        }
        Self(hasher.finalize().into())
    }

    fn of_unordered(distinct: impl Iterator<Item = Self>) -> Self {
        distinct.fold(Self::default(), |all, one| Self(std::array::from_fn(|i| all.0[i].bitxor(one.0[i]))))
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.0))
    }
}
