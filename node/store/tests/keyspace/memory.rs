//! Giving memory back: expiry, eviction and compaction.

use slotwise_store::{Access, Candidates, Expiry, Keyspace, Layout, Rank, UsageTracking};

use crate::{NOW, delete, key, set};

#[test]
fn active_expiry_reads_no_key_that_cannot_be_due() {
    let mut keyspace = Keyspace::new(Layout::Cluster, 1, 1);
    (0..5000).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
    (5000..10_000).for_each(|number| set(&mut keyspace, &key(number), Expiry::At(NOW + 60_000)));
    (10_000..10_010).for_each(|number| set(&mut keyspace, &key(number), Expiry::At(NOW)));
    assert!(keyspace.expire_some(NOW, 100).is_finished);

    let slices = std::iter::repeat_with(|| keyspace.expire_some(NOW + 1, 100)).take_while(|slice| !slice.is_finished);
    let (examined, expired) = slices.fold((0, 0), |sum, slice| (sum.0 + slice.examined, sum.1 + slice.expired));
    assert_eq!(expired, 10);
    assert!(examined < 40, "{examined}");
}

/// Evicts a quarter of 4,000 keys, and counts the victims among the half that `favour` was applied to.
fn favoured_victims(
    mut keyspace: Keyspace,
    candidates: Candidates,
    rank: Rank,
    favour: fn(&mut Keyspace, &[u8]),
) -> usize {
    (0..4000).for_each(|number| set(&mut keyspace, &key(number), Expiry::At(NOW + 60_000)));
    (0..2000).for_each(|number| favour(&mut keyspace, &key(number)));
    assert!((0..1000).all(|_| keyspace.evict_one(candidates, rank, 5, NOW + 9000)));
    (0..2000).filter(|&number| !keyspace.contains(0, &key(number), NOW)).count()
}

#[test]
fn each_policy_spares_the_keys_that_it_should() {
    for layout in [Layout::Standalone, Layout::Cluster] {
        let new = || Keyspace::new(layout, 2, 1);
        let mut counting = new();
        counting.track_usage(UsageTracking::Frequency { log_factor: 10, decay_minutes: 1 });

        let read_later =
            |keyspace: &mut Keyspace, key: &[u8]| assert!(keyspace.db(0, Access::at(NOW + 500)).touch(key));
        assert!(favoured_victims(new(), Candidates::AllKeys, Rank::LeastUsed, read_later) < 5);
        assert!(favoured_victims(counting, Candidates::AllKeys, Rank::LeastUsed, read_later) < 5);
        assert!((400..600).contains(&favoured_victims(new(), Candidates::AllKeys, Rank::Random, read_later)));

        let postpone = |keyspace: &mut Keyspace, key: &[u8]| set(keyspace, key, Expiry::At(NOW + 90_000));
        assert!(favoured_victims(new(), Candidates::Expiring, Rank::SoonestToExpire, postpone) < 5);
        let persist = |keyspace: &mut Keyspace, key: &[u8]| set(keyspace, key, Expiry::Never);
        assert_eq!(favoured_victims(new(), Candidates::Expiring, Rank::Random, persist), 0);
    }
}

#[test]
fn eviction_ends_when_no_candidate_is_left() {
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 1);
    (0..5000).for_each(|number| set(&mut keyspace, &key(number), (number < 3).then_some(NOW).into()));
    while keyspace.evict_one(Candidates::Expiring, Rank::LeastUsed, 5, NOW) {}
    assert_eq!((keyspace.len(), keyspace.stats().evicted_keys), (4997, 3));
}

#[test]
fn compaction_returns_the_pages_of_deleted_keys() {
    const KEYS: usize = 100_000;
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 1);
    (0..KEYS).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
    let full_bytes = keyspace.memory().page_bytes;
    (0..KEYS).filter(|number| number % 5 != 0).for_each(|number| assert!(delete(&mut keyspace, &key(number))));
    while keyspace.compact(1000) {}
    assert!(keyspace.memory().page_bytes < full_bytes * 2 / 5, "{:?} of {full_bytes}", keyspace.memory());
    assert!((0..KEYS).step_by(5).all(|number| keyspace.contains(0, &key(number), NOW)));
}
