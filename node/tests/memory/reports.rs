//! What INFO, MEMORY and DEBUG say of the data, and memory that is given back.

use slotwise_testkit::*;

use crate::{NODE, fill};

#[test]
fn memory_is_counted_and_is_given_back_after_deletions() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    fill(&mut client, "key", 10_000);
    let (full, key_bytes) = (client.info(), client.int("MEMORY USAGE key:1"));
    assert!((1013..1100).contains(&key_bytes));
    assert!((10_130_000..=10_000 * key_bytes).contains(&full.int("used_memory_dataset")));

    client.run_all((0..10_000).filter(|number| number % 5 != 0).map(|number| command!["DEL", format!("key:{number}")]));
    until("compaction", || client.info().int("allocator_active") < full.int("allocator_active") - 6_000_000);
    client.ok("MEMORY PURGE");
    assert_eq!(client.bytes("GET key:5"), [b'x'; 1000]);
    assert!(client.info().int("used_memory_peak") >= full.int("used_memory"));
}

#[test]
fn the_pages_of_deleted_collections_are_given_back() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    let item = |number: usize| format!("{number:0>500}");
    client.run_all((0..20_000).map(|number| command!["RPUSH", number, item(number)]));
    let full_bytes = client.info().int("allocator_active");
    client.run_all((0..20_000).filter(|number| number % 5 != 0).map(|number| command!["DEL", number]));
    until("repacking", || client.info().int("allocator_active") < full_bytes - 6_000_000);
    let kept = (0..20_000).step_by(5);
    let found = client.run_all(kept.clone().map(|number| command!["LINDEX", number, 0]));
    assert!(found.into_iter().eq(kept.map(|number| Value::bulk(item(number)))));
}

#[test]
fn big_values_and_flushed_databases_are_freed_in_the_background() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    client.run_all(["SETRANGE big 1000000 x", "DEL big", "DEBUG POPULATE 100", "FLUSHALL ASYNC"]);
    until("the freeing thread", || client.info().int("lazyfreed_objects") == 101);
}

#[test]
fn digests_follow_the_data_and_not_its_order_or_encoding() {
    let packed = Server::start(NODE, "");
    let loose = Server::start(NODE, "--hash-max-listpack-entries 0 --set-max-intset-entries 0");
    let (mut packed, mut loose) = (packed.client(), loose.client());
    assert_eq!(packed.text("DEBUG DIGEST"), "0".repeat(40));
    for (one_way, another) in [
        ("HSET h a 1 b 2", "HSET h b 2 a 1"),
        ("SADD s 1 2", "SADD s 2 1"),
        ("ZADD z 1 a 2 b", "ZADD z 2 b 1 a"),
        ("RPUSH l a b", "LPUSH l b a"),
        ("XADD x 1-1 a b", "XADD x 1-1 a b"),
        ("SET k ab", "SETRANGE k 0 ab"),
        ("EXPIRE k 1000", "EXPIRE k 2000"),
        ("MOVE k 1", "MOVE k 1"),
    ] {
        packed.run(one_way);
        assert_ne!(packed.text("DEBUG DIGEST"), loose.text("DEBUG DIGEST"), "{one_way}");
        loose.run(another);
        assert_eq!(packed.text("DEBUG DIGEST"), loose.text("DEBUG DIGEST"), "{one_way}");
    }
}
