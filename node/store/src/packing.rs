//! When lists, hashes, sets and sorted sets leave their packed forms.

use slotwise_config::Config;

/// The `*-max-listpack-*` and `set-max-intset-entries` directives, and the seed for a value that outgrows them.
#[derive(Clone, Copy, Debug)]
pub struct Packing {
    /// The most that one chunk of a list holds, in items and in bytes altogether.
    pub(crate) list: Limit,
    /// The most entries, and the longest string among them.
    pub(crate) hash: Limit,
    pub(crate) set: Limit,
    pub(crate) sorted_set: Limit,
    pub(crate) integer_set_entries: usize,
    pub(crate) seed: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub entries: usize,
    pub bytes: usize,
}

impl Packing {
    /// `seed` keys the hash function of a new table, so clients must not be able to guess it.
    #[inline]
    pub fn new(config: &Config, seed: u64) -> Self {
        Self {
            list: list_limit(config.list_max_listpack_size),
            hash: Limit { entries: config.hash_max_listpack_entries, bytes: config.hash_max_listpack_value },
            set: Limit { entries: config.set_max_listpack_entries, bytes: config.set_max_listpack_value },
            sorted_set: Limit { entries: config.zset_max_listpack_entries, bytes: config.zset_max_listpack_value },
            integer_set_entries: config.set_max_intset_entries,
            seed,
        }
    }
}

/// A size of -1 to -5 stands for 4 to 64 KiB. Any other is a count of items, which still may not pass 8 KiB.
#[inline]
fn list_limit(size: i32) -> Limit {
    match usize::try_from(size) {
        Ok(items) => Limit { entries: items.max(1), bytes: 8 << 10 },
        Err(_) => Limit { entries: usize::MAX, bytes: 2048 << size.unsigned_abs().min(5) },
    }
}
