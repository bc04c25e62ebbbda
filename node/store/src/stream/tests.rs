//! The stream against plain ordered maps, under seeded random operations.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;

type OwnedFields = Vec<(Vec<u8>, Vec<u8>)>;

fn owned<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<(StreamId, OwnedFields)> {
    entries.map(|entry| (entry.id, entry.fields().map(|(n, v)| (n.to_vec(), v.to_vec())).collect())).collect()
}

fn random_fields(rng: &mut Rng) -> OwnedFields {
    let names: &[&str] = [&["a", "b"][..], &["a", "b"], &["a"], &["", "b", "c"]][rng.usize(..4)];
    names.iter().map(|name| (name.as_bytes().to_vec(), vec![rng.u8(..); [0, 3, 200][rng.usize(..3)]])).collect()
}

fn near(rng: &mut Rng, id: StreamId) -> StreamId {
    StreamId::new(id.ms.saturating_sub(rng.u64(..12)), rng.u64(..3))
}

fn numbered(count: u64, max_entries: usize) -> Stream {
    let mut stream = Stream::new();
    for ms in 1..=count {
        let fields = [(&b"f"[..], &b"v"[..])].into_iter();
        stream.log_mut().append(StreamId::new(ms, 0), fields, ChunkLimits { max_bytes: 0, max_entries }).unwrap();
    }
    stream
}

#[test]
fn log_behaves_as_an_ordered_map_and_clones_stay_frozen() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let limits = ChunkLimits { max_bytes: [0, 600][rng.usize(..2)], max_entries: rng.usize(..8) };
        let (mut stream, mut model) = (Stream::new(), BTreeMap::new());
        let mut frozen = (stream.clone(), Vec::new());
        for _ in 0..400 {
            let log = stream.log_mut();
            let last_id = log.counters().last_id;
            match rng.u8(..20) {
                0..12 => {
                    let id = if rng.bool() { last_id.next().unwrap() } else { StreamId::new(last_id.ms + 1, 0) };
                    let fields = random_fields(&mut rng);
                    log.append(id, fields.iter().map(|(n, v)| (&n[..], &v[..])), limits).unwrap();
                    model.insert(id, fields);
                }
                12..17 => {
                    let id = near(&mut rng, last_id);
                    assert_eq!(log.delete(id), model.remove(&id).is_some(), "seed {seed}");
                }
                17 => {
                    let keep =
                        if rng.bool() { Keep::MaxLen(rng.u64(..40)) } else { Keep::MinId(near(&mut rng, last_id)) };
                    let (before, expected) = (model.len(), log.needs_trim(keep, Precision::Exact));
                    match keep {
                        Keep::MaxLen(len) => (len as usize..before).for_each(|_| _ = model.pop_first()),
                        Keep::MinId(min) => model.retain(|id, _| *id >= min),
                    }
                    assert_eq!(log.trim(keep, Precision::Exact), (before - model.len()) as u64, "seed {seed}");
                    assert_eq!(expected, before != model.len(), "seed {seed}");
                }
                18 => {
                    let last_id = model.last_key_value().map_or(StreamId::MIN, |(id, _)| *id);
                    log.set_counters(Counters { last_id, ..log.counters() }).unwrap();
                }
                _ => {
                    assert_eq!(owned(frozen.0.log().iter()), frozen.1, "seed {seed}");
                    frozen = (stream.clone(), model.clone().into_iter().collect());
                }
            }
            let ids = near(&mut rng, last_id)..=near(&mut rng, last_id);
            let mut expected: Vec<_> =
                model.iter().filter(|(id, _)| ids.contains(id)).map(|(id, fields)| (*id, fields.clone())).collect();
            assert_eq!(owned(stream.log().range(ids.clone())), expected, "seed {seed}");
            expected.reverse();
            assert_eq!(owned(stream.log().range_rev(ids)), expected, "seed {seed}");
            assert_eq!(stream.log().len(), model.len() as u64, "seed {seed}");
        }
        stream.log_mut().trim(Keep::MaxLen(0), Precision::Exact);
        assert_eq!(stream.heap_bytes(), Stream::new().heap_bytes(), "seed {seed}");
    }
}

#[test]
fn approximate_trimming_drops_whole_chunks_within_its_limit() {
    let mut stream = numbered(101, 10);
    let limited = Precision::WholeChunks { limit: Some(35) };
    assert_eq!(stream.log_mut().trim(Keep::MaxLen(55), limited), 30);
    assert_eq!(stream.log_mut().trim(Keep::MaxLen(55), limited), 10);
    assert!(!stream.log().needs_trim(Keep::MaxLen(55), limited));
    assert_eq!(stream.log().first_id(), StreamId::new(41, 0));
}

#[test]
fn ids_never_go_back_past_a_live_entry() {
    let mut stream = numbered(3, 10);
    let log = stream.log_mut();
    assert!(log.append(StreamId::new(3, 0), std::iter::empty(), ChunkLimits::default()).is_err());
    assert!(log.set_counters(Counters { last_id: StreamId::new(2, 0), ..log.counters() }).is_err());
}

#[test]
fn lag_is_unknown_while_a_deleted_entry_lies_ahead() {
    let mut stream = numbered(5, 10);
    let mut cursor = Cursor::default();
    assert_eq!(cursor.lag(stream.log()), Some(5));
    cursor.advance(StreamId::new(1, 0), stream.log());
    assert_eq!((cursor.entries_read, cursor.lag(stream.log())), (Some(1), Some(4)));
    stream.log_mut().delete(StreamId::new(3, 0));
    assert_eq!(cursor.lag(stream.log()), None);
    [2, 4, 5].into_iter().for_each(|ms| cursor.advance(StreamId::new(ms, 0), stream.log()));
    assert_eq!((cursor.entries_read, cursor.lag(stream.log())), (Some(5), Some(0)));
}

#[test]
fn every_pending_entry_is_listed_with_exactly_its_owner() {
    let mut rng = Rng::with_seed(1);
    let (mut stream, mut model) = (Stream::new(), BTreeMap::new());
    stream.add_group(b"g", Group::default());
    for step in 0..20_000 {
        let (id, name) = (StreamId::new(rng.u64(..1500), 0), [rng.u8(..3)]);
        stream.edit_group(b"g", |group, _| match rng.u32(..3000) {
            0 => {
                let before = model.len();
                model.retain(|_, owner| *owner != name);
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), before - model.len());
            }
            1..1000 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                group.add_consumer(&name, Activity { seen_ms: 0, active_ms: None });
                assert!(group.assign(id, &name, Delivery { at_ms: 0, count: 1 }));
                model.insert(id, name);
            }
        });
        if step % 200 == 0 {
            let group = stream.group(b"g").unwrap();
            let listed = group.pending_from(id).map(|(id, pending)| (id, pending.consumer()));
            assert!(listed.eq(model.range(id..).map(|(id, owner)| (*id, &owner[..]))));
            for consumer in group.consumers() {
                let owned = model.iter().filter(|(_, owner)| *owner == consumer.name()).map(|(id, _)| *id);
                assert!(consumer.pending_from(StreamId::MIN).eq(owned));
            }
        }
    }
    stream.remove_group(b"g");
    assert_eq!(stream.heap_bytes(), Stream::new().heap_bytes());
}
