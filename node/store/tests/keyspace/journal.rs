//! What the mutation path records.

use slotwise_config::Config;
use slotwise_store::{
    Access, End, Event, Expired, Expiry, Journal, Keyspace, Layout, List, Listening, Packing, Stream,
};

use crate::{NOW, SET, set};

fn listening_keyspace() -> Keyspace {
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 1);
    keyspace.listen(Listening { changes: true, removals: true, new_keys: true, misses: true });
    keyspace
}

fn events(keyspace: &mut Keyspace) -> Vec<&'static str> {
    let mut journal = Journal::default();
    keyspace.drain_journal(&mut journal);
    journal.iter().map(|change| change.event.name).collect()
}

#[test]
fn a_collection_comes_with_its_first_element_and_goes_with_its_last() {
    let mut keyspace = listening_keyspace();
    let mut db = keyspace.db(0, Access::at(NOW));
    let packing = Packing::new(&Config::default(), 1);
    db.write_or_create::<List>(b"k", Event::list("rpush")).unwrap().push(End::Back, b"item", &packing);
    db.write::<List>(b"k", Event::list("lpop")).unwrap().unwrap().remove_range(0..1, &packing);
    assert!(db.get(b"k").is_none());
    assert_eq!(events(&mut keyspace), ["new", "rpush", "lpop", "del", "keymiss"]);
    assert_eq!(keyspace.dirty(), 2);
}

#[test]
fn a_write_that_adds_nothing_leaves_no_key_and_no_trace() {
    let mut keyspace = listening_keyspace();
    let mut db = keyspace.db(0, Access::at(NOW));
    drop(db.write_or_create::<List>(b"list", Event::list("rpush")));
    drop(db.write_or_create::<Stream>(b"stream", Event::stream("xadd")));
    assert_eq!((keyspace.len(), keyspace.dirty(), events(&mut keyspace).len()), (0, 0, 0));
}

#[test]
fn an_expired_key_is_kept_hidden_or_deleted_as_the_access_says() {
    let mut keyspace = listening_keyspace();
    set(&mut keyspace, b"k", Expiry::At(NOW));
    assert!(keyspace.contains(0, b"k", NOW));
    events(&mut keyspace);
    for (expired, is_found, keys_left, journalled) in [
        (Expired::Keep, true, 1, &[][..]),
        (Expired::Hide, false, 1, &["keymiss"]),
        (Expired::Delete, false, 0, &["expired", "keymiss"]),
    ] {
        assert_eq!(keyspace.db(0, Access { expired, ..Access::at(NOW + 1) }).get(b"k").is_some(), is_found);
        assert_eq!((keyspace.len(), events(&mut keyspace).as_slice()), (keys_left, journalled));
    }
    let stats = keyspace.stats();
    assert_eq!((stats.hits, stats.misses, stats.expired_keys, keyspace.dirty()), (1, 2, 1, 1));
}

#[test]
fn big_values_and_flushed_databases_are_freed_by_whoever_takes_the_garbage() {
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 1);
    keyspace.db(0, Access::at(NOW)).open(b"big").set_string(&vec![0; 1 << 20], Expiry::Never, SET);
    for key in [&b"big"[..], b"small", b"small"] {
        set(&mut keyspace, key, Expiry::Never);
    }
    keyspace.flush(0);
    let garbage = keyspace.take_garbage();
    assert_eq!(garbage.iter().map(|garbage| garbage.objects()).collect::<Vec<_>>(), [1, 2]);
    std::thread::spawn(move || drop(garbage)).join().unwrap();
    assert!(keyspace.journal().is_empty());
}
