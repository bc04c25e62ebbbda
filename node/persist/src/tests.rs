//! Round trips and damage. That Redis agrees with these formats is tested on real servers, in the node's tests.

use std::collections::BTreeMap;

use fastrand::Rng;
use slotwise_config::Config;
use slotwise_store::list::End;
use slotwise_store::stream::{Activity, ChunkLimits, Cursor, Delivery, Group, StreamId};
use slotwise_store::{Hash, List, Set, SortedSet, Stream, Usage, Value, ValueRef};

use crate::dump::{self, Payload, PayloadError};
use crate::rdb::output::Strings;
use crate::rdb::packed::{Element, listpack};
use crate::rdb::{Checksum, Fed, Problem, RdbError, RdbReader, Record, ValueLimits};
use crate::{Entry, Format, SnapshotWriter};

const RDB: Format = Format::Rdb { compress: true, checksum: true };

fn limits() -> ValueLimits {
    ValueLimits::new(&Config::default(), 7)
}

fn text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..4) {
        0 => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
        1 => vec![rng.u8(..); rng.usize(..100)],
        _ => (0..rng.usize(..60)).map(|_| rng.u8(..)).collect(),
    }
}

fn stream(rng: &mut Rng, len: u64) -> Stream {
    let mut stream = Stream::new();
    let mut group = Group::new(Cursor { last_id: StreamId::new(len, 0), entries_read: rng.bool().then_some(len) });
    group.add_consumer(b"idle", Activity { seen_ms: 5, active_ms: None });
    group.add_consumer(b"busy", Activity { seen_ms: 7, active_ms: Some(6) });
    for ms in 1..=len {
        let (id, name, value) = (StreamId::new(ms, rng.u64(..)), [rng.u8(..2)], text(rng));
        stream.log_mut().append(id, [(&name[..], &value[..])].into_iter(), ChunkLimits::default()).unwrap();
        group.assign(id, b"busy", Delivery { at_ms: ms as i64, count: ms });
        if ms % 7 == 0 {
            stream.log_mut().delete(id);
        }
    }
    stream.add_group(b"one", group.clone());
    stream.add_group(b"two", group);
    stream
}

fn one_of_each_type(rng: &mut Rng, len: usize) -> [Value; 6] {
    let (mut list, mut set, mut hash, mut sorted_set) = (List::new(), Set::new(), Hash::new(), SortedSet::new());
    let (mut string, packing) = (Vec::new(), &limits().packing);
    for _ in 0..len {
        let item = text(rng);
        string.extend(item.repeat(5));
        list.push(End::Back, &item, packing);
        set.insert(&item, packing);
        hash.insert(&item, &text(rng), packing);
        sorted_set.insert(&item, if rng.u8(..9) == 0 { f64::INFINITY } else { rng.f64() }, packing);
    }
    [
        Value::String(string.into()),
        list.into(),
        set.into(),
        hash.into(),
        sorted_set.into(),
        stream(rng, len as u64).into(),
    ]
}

/// Everything about a value, read through the store's own interface.
fn describe(value: ValueRef) -> Vec<Vec<u8>> {
    let mut lines: Vec<_> = match value {
        ValueRef::String(string) => vec![string.to_vec()],
        ValueRef::List(list) => return list.iter().map(<[u8]>::to_vec).collect(),
        ValueRef::Set(set) => set.iter().map(|member| member.to_vec()).collect(),
        ValueRef::Hash(hash) => hash.iter().map(|(field, value)| [field, b"=", value].concat()).collect(),
        ValueRef::SortedSet(set) => set.iter().map(|(member, score)| [member, &score.to_le_bytes()].concat()).collect(),
        ValueRef::Stream(stream) => {
            let mut lines = vec![format!("{:?}", stream.log().counters())];
            lines.extend(stream.log().iter().map(|entry| format!("{} {:?}", entry.id, Vec::from_iter(entry.fields()))));
            for (name, group) in stream.groups() {
                lines.push(format!("{name:?} {:?}", group.cursor));
                lines.extend(group.pending_from(StreamId::MIN).map(|pending| format!("{name:?} {pending:?}")));
                lines
                    .extend(group.consumers().map(|consumer| format!("{:?} {:?}", consumer.name(), consumer.activity)));
            }
            lines.into_iter().map(String::into_bytes).collect()
        }
    };
    lines.sort();
    lines
}

type Keys = BTreeMap<(u64, Vec<u8>), (Vec<Vec<u8>>, Option<i64>, Option<Usage>)>;

/// Saves the values, with slices of big ones between the others. Gives the file and what it should hold.
fn save(rng: &mut Rng, values: &[Value]) -> (Vec<u8>, Keys) {
    let (mut writer, mut file, mut keys) = (SnapshotWriter::new(RDB, vec![(3, 1)]), Vec::new(), Keys::new());
    writer.add_aux("ctime", 1_700_000_000);
    writer.add_function(b"code");
    for (index, value) in values.iter().enumerate() {
        let (db, key, value) = (rng.usize(..3), index.to_string().into_bytes(), value.as_ref());
        let usage = [None, Some(Usage::Frequency(9)), Some(Usage::Idle { seconds: 70 })][index % 3];
        let expires_at = rng.bool().then(|| rng.i64(0..));
        writer.add(Entry { db, key: &key, value, expires_at, usage });
        keys.insert((db as u64, key), (describe(value), expires_at, usage));
        writer.write_frozen(1000);
    }
    while writer.has_frozen() {
        file.extend(writer.take());
        let held_back = writer.held_back_bytes();
        writer.write_frozen(1000);
        assert!(
            writer.ready_bytes() - (held_back - writer.held_back_bytes()) < 300_000,
            "a slice of {} bytes",
            writer.ready_bytes()
        );
    }
    file.extend(writer.finish());
    (file, keys)
}

fn load(file: &[u8], piece_bytes: usize) -> Result<Keys, RdbError> {
    let (mut reader, mut keys) = (RdbReader::new(limits(), Checksum::Verify), Keys::new());
    for piece in file.chunks(piece_bytes) {
        let fed = reader.feed(piece, |record| {
            if let Record::Key(key) = record {
                let content = describe(key.value.into_value().as_ref());
                keys.insert((key.db, key.name.to_vec()), (content, key.expires_at, key.usage));
            }
            Ok(())
        })?;
        if fed != Fed::More {
            return Ok(keys);
        }
    }
    Err(reader.truncated())
}

#[test]
fn values_of_every_type_and_size_survive_a_file_that_is_read_in_pieces() {
    let rng = &mut Rng::with_seed(1);
    let values: Vec<_> = [8000, 1, 20, 700].into_iter().flat_map(|len| one_of_each_type(rng, len)).collect();
    let (file, keys) = save(rng, &values);
    for piece_bytes in [61, usize::MAX] {
        assert!(load(&file, piece_bytes).unwrap() == keys);
    }
}

#[test]
fn long_compressed_strings_load_in_pieces() {
    let rng = &mut Rng::with_seed(2);
    let (file, keys) = save(rng, &[Value::String(b"0123456789abc".repeat(50_000).into())]);
    assert!(file.len() < 20_000);
    assert!(load(&file, 1).unwrap() == keys);
}

#[test]
fn a_file_that_is_cut_or_changed_anywhere_is_refused() {
    let rng = &mut Rng::with_seed(3);
    let values = one_of_each_type(rng, 3);
    let (file, keys) = save(rng, &values);
    assert!(load(&file, 1).unwrap() == keys);
    for at in 9..file.len() {
        let error = load(&file[..at], 100).unwrap_err();
        assert_eq!((error.offset, error.problem), (at as u64, Problem::Truncated));
        let mut damaged = file.clone();
        damaged[at] ^= 1 << rng.u8(..8);
        assert!(load(&damaged, 100).is_err(), "byte {at}");
    }
}

#[test]
fn bytes_after_the_file_are_left_to_the_caller() {
    let file = [SnapshotWriter::new(RDB, Vec::new()).finish(), b"*1\r\n".to_vec()].concat();
    let mut reader = RdbReader::new(limits(), Checksum::Verify);
    assert_eq!(reader.feed(&file[..12], |_| Ok(())), Ok(Fed::More));
    assert_eq!(reader.feed(&file[12..], |_| Ok(())), Ok(Fed::Finished { unused: 4 }));
    assert_eq!(reader.offset(), 18);
}

#[test]
fn the_oldest_encodings_of_expiry_and_scores_load() {
    let keys = load(b"REDIS0003\xFE\x02\xFD\x10\0\0\0\x03\x01z\x02\x01a\x031.5\x01b\xFF\xFF", 1).unwrap();
    let members =
        [(b"a", 1.5), (b"b", f64::NEG_INFINITY)].map(|(name, score)| [&name[..], &score.to_le_bytes()].concat());
    assert_eq!(keys, Keys::from([((2, b"z".to_vec()), (members.to_vec(), Some(16_000), None))]));
}

#[test]
fn refusals_name_the_version_or_type_and_the_place() {
    for (file, message) in [
        (&b"REDIS0099"[..], "can't handle RDB format version 99 at offset 0"),
        (b"VALKEY081", "can't handle RDB format version 81 (Valkey) at offset 0"),
        (b"REDIS0011\x16", "unknown RDB type 22 at offset 9"),
        (b"REDIS0011\x07\x01k", "can't hold a value of a module's type at offset 12, in key \"k\""),
        (b"REDIS0011\x02\x02s\n\x02\x01a\x01a", "a field or member occurs twice at offset 16, in key \"s\\n\""),
        (b"REDIS0011\0\x01k\x81\xFF\0\0\0\0\0\0\0", "impossible string length at offset 12, in key \"k\""),
    ] {
        assert_eq!(load(file, 5).unwrap_err().to_string(), message);
    }
}

#[test]
fn payloads_round_trip_and_damaged_ones_never_panic() {
    let rng = &mut Rng::with_seed(4);
    for value in one_of_each_type(rng, 8) {
        let payload = dump::encode(value.as_ref(), true);
        let restored = Payload::open(&payload, Checksum::Verify).unwrap().value(&limits()).unwrap();
        assert_eq!(describe(restored.as_ref()), describe(value.as_ref()));
        for _ in 0..1000 {
            let mut damaged = payload.clone();
            damaged[rng.usize(..payload.len())] ^= rng.u8(1..);
            assert_eq!(Payload::open(&damaged, Checksum::Verify).err(), Some(PayloadError::Footer));
            // What passes without the checksum must be sound enough to be saved and loaded again.
            if let Ok(value) = Payload::open(&damaged, Checksum::Skip).and_then(|payload| payload.value(&limits())) {
                Payload::open(&dump::encode(value.as_ref(), true), Checksum::Verify).unwrap().value(&limits()).unwrap();
            }
        }
    }
}

#[test]
fn a_stream_node_that_shares_long_names_without_end_is_refused() {
    let mut node = listpack::Builder::default();
    let (entries, name) = (3000, vec![b'n'; 30_000]);
    [entries, 0, 1].into_iter().for_each(|number| node.push(Element::Integer(number)));
    node.push(Element::Bytes(&name));
    node.push(Element::Integer(0));
    (1..=entries).flat_map(|ms| [2, ms, 0, 7, 4]).for_each(|number| node.push(Element::Integer(number)));
    let (mut file, mut strings) = (b"REDIS0011\x15\x01s\x01".to_vec(), Strings::new(true));
    strings.put(&mut file, &[0; 16]);
    strings.put(&mut file, node.finish());
    assert!(matches!(load(&file, usize::MAX).unwrap_err().problem, Problem::Unsupported(_)));
}

#[test]
fn a_stream_with_long_names_loads_whatever_its_chunk_limits_were() {
    let (mut stream, name) = (Stream::new(), vec![b'n'; 30_000]);
    for ms in 1..=3000 {
        let (id, unlimited) = (StreamId::new(ms, 0), ChunkLimits { max_bytes: 0, max_entries: 0 });
        stream.log_mut().append(id, [(&name[..], &b""[..])].into_iter(), unlimited).unwrap();
    }
    let config = Config { stream_node_max_bytes: 0, ..Config::default() };
    let payload = dump::encode(Value::from(stream).as_ref(), false);
    let restored = Payload::open(&payload, Checksum::Verify).unwrap().value(&ValueLimits::new(&config, 7)).unwrap();
    assert_eq!(restored.as_ref().len(), 3000);
}

#[test]
fn function_payloads_round_trip() {
    let libraries = [b"one".to_vec(), b"two".repeat(50)];
    let payload = dump::encode_functions(libraries.iter().map(Vec::as_slice));
    assert_eq!(Payload::open(&payload, Checksum::Verify).unwrap().functions().unwrap(), libraries);
}
