//! A keyspace beside its model, and random work that changes both.

use std::collections::BTreeMap;

use fastrand::Rng;
use slotwise_config::Config;
use slotwise_resp::Slot;
use slotwise_store::{
    Access, Candidates, End, Event, EventClass, Expiry, Journal, Keyspace, Layout, List, Listening, Packing, Rank,
    ValueRef,
};

use crate::{NOW, SET};

pub const DATABASES: usize = 2;

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    String(Vec<u8>),
    List(Vec<Vec<u8>>),
}

impl Content {
    pub fn of(value: ValueRef) -> Self {
        match value {
            ValueRef::List(list) => Self::List(list.iter().map(|item| item.to_vec()).collect()),
            value => Self::String(value.as_string().unwrap().to_vec()),
        }
    }
}

pub type Model = [BTreeMap<Vec<u8>, (Content, Option<i64>)>; DATABASES];

pub struct World {
    pub keyspace: Keyspace,
    pub model: Model,
    pub rng: Rng,
    /// Work falls on this many keys.
    pub key_count: usize,
    now: i64,
    packing: Packing,
}

impl World {
    pub fn new(layout: Layout, key_count: usize, seed: u64) -> Self {
        let mut keyspace = Keyspace::new(layout, DATABASES, seed);
        keyspace.listen(Listening { removals: true, ..Listening::default() });
        let packing = Packing::new(&Config::default(), seed);
        Self { keyspace, model: Model::default(), rng: Rng::with_seed(seed), key_count, now: NOW, packing }
    }

    /// Half the keys share a slot, and a few are too long for an entry's header or for a page.
    fn random_key(&mut self) -> Vec<u8> {
        let number = self.rng.usize(..self.key_count);
        let padding = [0, 4070, 4092, 4093, 9000].get(number).copied().unwrap_or(number % 20);
        format!("{}{number}{}", if number.is_multiple_of(2) { "{a}" } else { "" }, "-".repeat(padding)).into_bytes()
    }

    fn random_bytes(&mut self) -> Vec<u8> {
        let len = if self.rng.u8(..40) == 0 { self.rng.usize(4000..5000) } else { self.rng.usize(..60) };
        vec![self.rng.u8(..); len]
    }

    /// One change. The chance that it deletes its key is about `deletions` in 100.
    pub fn change(&mut self, deletions: u8) {
        self.now += 1;
        let (index, key, bytes) = (usize::from(self.rng.u8(..5) == 0), self.random_key(), self.random_bytes());
        let deadline = (self.rng.u8(..4) == 0).then(|| self.now + self.rng.i64(0..20_000));
        let action = if self.rng.u8(..100) < deletions { 0 } else { self.rng.u8(1..12) };

        self.keyspace.db(index, Access::at(self.now)).reap(&key);
        self.apply_removals();
        let located = Some((key.as_slice(), self.keyspace.locate(0, &key)));
        let mut db = self.keyspace.db(index, Access { located, ..Access::at(self.now) });
        let model = &mut self.model[index];
        assert_eq!(db.get(&key).map(|item| (Content::of(item.value()), item.expires_at())).as_ref(), model.get(&key));

        match (action, model.get_mut(&key)) {
            (0, _) => assert_eq!(db.remove(&key, Event::DEL), model.remove(&key).is_some()),
            (1, Some((_, old_deadline))) => {
                db.open(&key).set_expiry(deadline, Event::EXPIRE);
                *old_deadline = deadline;
            }
            (2, Some((Content::String(string), _))) => {
                db.open(&key).edit_string(SET).unwrap().append(&bytes);
                string.extend(bytes);
            }
            (3, Some((content, _))) => {
                db.open(&key).set_string(&bytes, Expiry::Keep, SET);
                *content = Content::String(bytes);
            }
            (4, Some(_)) => {
                let (value, new_key) = (db.open(&key).take(Event::DEL).unwrap(), [&key, &b"'"[..]].concat());
                db.other(index).unwrap().open(&new_key).set(value, Expiry::Never, SET);
                let (content, _) = model.remove(&key).unwrap();
                self.apply_removals();
                self.model[index].insert(new_key, (content, None));
            }
            (5 | 6, Some((Content::List(items), _))) => {
                db.write::<List>(&key, Event::list("lpop")).unwrap().unwrap().remove_range(0..1, &self.packing);
                items.remove(0);
                if items.is_empty() {
                    model.remove(&key);
                }
            }
            (5, None) | (7..=9, Some((Content::List(_), _))) => {
                db.write_or_create::<List>(&key, Event::list("rpush")).unwrap().push(End::Back, &bytes, &self.packing);
                let (Content::List(items), _) = model.entry(key).or_insert((Content::List(Vec::new()), None)) else {
                    unreachable!()
                };
                items.push(bytes);
            }
            _ => {
                db.open(&key).set_string(&bytes, deadline.into(), SET);
                model.insert(key, (Content::String(bytes), deadline));
            }
        }
    }

    /// What a server does between commands.
    pub fn upkeep(&mut self) {
        self.keyspace.expire_some(self.now, 200);
        self.keyspace.compact(500);
        self.keyspace.repack(200);
        let candidates = if self.rng.bool() { Candidates::AllKeys } else { Candidates::Expiring };
        let rank = self.rng.choice([Rank::LeastUsed, Rank::SoonestToExpire, Rank::Random]).unwrap();
        self.keyspace.evict_one(candidates, rank, 5, self.now);
        self.keyspace.take_garbage();
        self.apply_removals();
    }

    /// A flush, a swap, or a whole new data set.
    pub fn upheaval(&mut self) {
        match self.rng.usize(..DATABASES + 2) {
            db @ ..DATABASES => assert_eq!(self.keyspace.flush(db), std::mem::take(&mut self.model[db]).len()),
            DATABASES => {
                self.keyspace.swap(0, 1);
                self.model.swap(0, 1);
            }
            _ => {
                let mut sibling = self.keyspace.sibling();
                assert!(sibling.load_string(0, b"loaded", b"value", None, None, self.now));
                self.keyspace.replace_with(sibling);
                self.model = Model::default();
                self.model[0].insert(b"loaded".to_vec(), (Content::String(b"value".to_vec()), None));
            }
        }
    }

    /// Follows expiry and eviction through the journal, as a replica would.
    fn apply_removals(&mut self) {
        let mut journal = Journal::default();
        self.keyspace.drain_journal(&mut journal);
        for change in journal.iter() {
            let (_, deadline) = self.model[change.db].remove(change.key).expect("a removed key was there");
            assert!(change.event.class == EventClass::Evicted || deadline.unwrap() < self.now);
        }
    }

    pub fn assert_agreement(&mut self) {
        while !self.keyspace.expire_some(self.now, 1000).is_finished {}
        self.apply_removals();
        for (index, model) in self.model.iter().enumerate() {
            let db = self.keyspace.db(index, Access::unexpiring(self.now));
            let items = db.iter().map(|item| (item.key().to_vec(), (Content::of(item.value()), item.expires_at())));
            assert!(items.collect::<BTreeMap<_, _>>() == *model);

            let ttls: Vec<_> = model.values().filter_map(|(_, deadline)| Some((*deadline)? - self.now)).collect();
            assert!(ttls.iter().all(|&ttl| ttl >= 0), "active expiry missed a key");
            let stats = self.keyspace.database_stats(index, self.now);
            assert_eq!((stats.keys, stats.expires), (model.len(), ttls.len()));
            assert_eq!(stats.average_ttl_ms as i64, ttls.iter().sum::<i64>() / ttls.len().max(1) as i64);
        }
        let slots: Vec<_> = Slot::all().map(|slot| self.keyspace.slot_stats(slot)).collect();
        assert_eq!(slots.iter().map(|slot| slot.keys).sum::<usize>(), self.model[0].len());
        assert_eq!(slots.iter().map(|slot| slot.bytes).sum::<usize>(), self.keyspace.database_memory(0).data_bytes);
    }
}

#[test]
fn keyspace_agrees_with_its_model_while_it_grows_and_shrinks() {
    for (layout, seed) in [(Layout::Standalone, 1), (Layout::Cluster, 2)] {
        let mut world = World::new(layout, 10_000, seed);
        for deletions in [5, 95, 20] {
            for step in 0..30_000 {
                world.change(deletions);
                if step % 100 == 0 {
                    world.upkeep();
                }
            }
            world.assert_agreement();
        }
        while world.keyspace.evict_one(Candidates::AllKeys, Rank::LeastUsed, 5, NOW) {}
        assert!(world.keyspace.is_empty());
        assert_eq!(world.keyspace.memory().data_bytes, 0);
        assert_eq!(world.keyspace.memory().paged_bytes, 0);
    }
}
