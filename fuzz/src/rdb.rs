//! RDB files and DUMP payloads. Whatever loads is gone through, written in each format, and loaded again.
//!
//! An input is a byte of options, the size of a read, and the file or payload without its checksum, which is added.

use std::sync::LazyLock;

use crc_fast::CrcAlgorithm;
use slotwise_config::{Config, load_text};
use slotwise_persist::aof::CommandReader;
use slotwise_persist::dump::{self, Payload};
use slotwise_persist::rdb::{Checksum, Fed, RdbReader, Record, ValueLimits};
use slotwise_persist::{Entry, Format, SnapshotWriter};
use slotwise_resp::Value as Reply;
use slotwise_store::stream::StreamId;
use slotwise_store::{Usage, Value, ValueRef};

use crate::node::{Node, SMALL_ENCODINGS};

const IS_FILE: u8 = 1;
const PACKS_LITTLE: u8 = 2;
const CHECKSUM_BYTES: usize = 8;

struct Key {
    db: u64,
    name: Vec<u8>,
    value: Value,
    expires_at: Option<i64>,
    usage: Option<Usage>,
}

impl PartialEq for Key {
    fn eq(&self, other: &Key) -> bool {
        let facts = |key: &Key| (key.db, key.name.clone(), key.expires_at, key.usage, describe(key.value.as_ref()));
        facts(self) == facts(other)
    }
}

thread_local! {
    static LIMITS: [ValueLimits; 2] = [Config::default(), load_text("small", SMALL_ENCODINGS).expect("a config").config]
        .map(|config| ValueLimits::new(&config, 7));
}

pub fn check(input: &[u8]) -> bool {
    let [options, read_bytes, content @ ..] = input else { return false };
    let limits = LIMITS.with(|limits| limits[usize::from(options & PACKS_LITTLE != 0)]);
    let bytes = [content, &crc_fast::checksum(CrcAlgorithm::Crc64Redis, content).to_le_bytes()].concat();
    if options & IS_FILE == 0 { check_payload(&bytes, &limits) } else { check_file(&bytes, *read_bytes, limits) }
}

fn check_payload(bytes: &[u8], limits: &ValueLimits) -> bool {
    let Ok(payload) = Payload::open(bytes, Checksum::Verify) else { return false };
    if let Ok(libraries) = payload.functions() {
        let again = dump::encode_functions(libraries.iter().map(Vec::as_slice));
        assert_eq!(Payload::open(&again, Checksum::Verify).and_then(Payload::functions), Ok(libraries));
        return true;
    }
    let Ok(value) = payload.value(limits) else { return false };
    let again = dump::encode(value.as_ref(), true);
    let again =
        Payload::open(&again, Checksum::Verify).and_then(|payload| payload.value(limits)).expect("our own payload");
    assert_eq!(describe(again.as_ref()), describe(value.as_ref()));
    true
}

fn check_file(file: &[u8], read_bytes: u8, limits: ValueLimits) -> bool {
    let keys = load(file, file.len(), limits);
    assert!(load(file, usize::from(read_bytes) + 1, limits) == keys, "the size of a read changes the outcome");
    let Some(keys) = keys else { return false };
    let again = save(&keys, Format::Rdb { compress: true, checksum: true });
    assert!(load(&again, again.len(), limits).expect("our own file") == keys, "saving changes the data");

    let mut commands = CommandReader::new(0);
    commands.push(&save(&keys, Format::Commands));
    while commands.next_record().expect("our own commands").is_some() {}
    assert!(!commands.is_cut_off());
    true
}

fn load(file: &[u8], read_bytes: usize, limits: ValueLimits) -> Option<Vec<Key>> {
    let (mut reader, mut keys) = (RdbReader::new(limits, Checksum::Verify), Vec::new());
    for read in file.chunks(read_bytes) {
        let fed = reader.feed(read, |record| {
            if let Record::Key(key) = record
                && !key.value.is_vacant()
            {
                let (name, value) = (key.name.to_vec(), key.value.into_value());
                keys.push(Key { db: key.db, name, value, expires_at: key.expires_at, usage: key.usage });
            }
            Ok(())
        });
        if fed.ok()? != Fed::More {
            return Some(keys);
        }
    }
    None
}

fn save(keys: &[Key], format: Format) -> Vec<u8> {
    let mut writer = SnapshotWriter::new(format, Vec::new());
    for Key { db, name, value, expires_at, usage } in keys {
        writer.add(Entry {
            db: *db as usize,
            key: name,
            value: value.as_ref(),
            expires_at: *expires_at,
            usage: *usage,
        });
        while writer.has_frozen() {
            writer.write_frozen(4096);
        }
    }
    writer.finish()
}

/// All that a value holds, whatever its form. Its length must be that of its elements.
fn describe(value: ValueRef) -> Vec<Vec<u8>> {
    let pair = |first: &[u8], second: &[u8]| [&first.len().to_be_bytes(), first, second].concat();
    let mut lines: Vec<_> = match value {
        ValueRef::String(string) => return vec![string.to_vec()],
        ValueRef::List(list) => list.iter().map(Vec::from).collect(),
        ValueRef::Set(set) => set.iter().map(|member| member.to_vec()).collect(),
        ValueRef::Hash(hash) => hash.iter().map(|(field, value)| pair(field, value)).collect(),
        // Adding zero turns -0 into 0, as the packed form does.
        ValueRef::SortedSet(set) => {
            set.iter().map(|(member, score)| pair(member, &(score + 0.0).to_be_bytes())).collect()
        }
        ValueRef::Stream(stream) => (stream.log().iter())
            .map(|entry| {
                let fields = entry.fields().flat_map(|(name, value)| pair(name, value));
                entry.id.to_be_bytes().into_iter().chain(fields).collect()
            })
            .collect(),
    };
    assert_eq!(lines.len(), value.len());
    match value {
        ValueRef::Set(_) | ValueRef::Hash(_) => lines.sort(),
        ValueRef::Stream(stream) => {
            lines.push(format!("{:?}", stream.log().counters()).into());
            for (name, group) in stream.groups() {
                let pending: Vec<_> = group.pending_from(StreamId::MIN).collect();
                let consumers: Vec<_> =
                    group.consumers().map(|it| (it.name(), it.activity, it.pending_len())).collect();
                let lag = group.cursor.lag(stream.log());
                lines.push(format!("{name:?} {:?} {lag:?} {pending:?} {consumers:?}", group.cursor).into());
            }
        }
        _ => {}
    }
    lines
}

/// A payload of each type that we write, and of each packed type that only Redis does.
pub(crate) fn payloads() -> Vec<Vec<u8>> {
    let (mut node, client) = Node::with_data("");
    let keys = node.run(client, "KEYS *");
    let keys = keys.as_slice().into_iter().flatten().filter_map(Reply::as_bytes);
    let mut dumps: Vec<_> = keys.map(|key| node.call(client, &[b"DUMP", key])).collect();
    dumps.push(node.run(client, "FUNCTION DUMP"));

    // Each of these holds `a 1 b 2`, and the set of integers 1 and 2.
    let zipmap = b"\x02\x01a\x01\x001\x01b\x01\x002\xFF";
    let ziplist = b"\x16\0\0\0\x12\0\0\0\x04\0\0\x01a\x03\xF2\x02\x01b\x03\xFE\x02\xFF";
    let listpack = b"\x12\0\0\0\x04\0\x81a\x02\x01\x01\x81b\x02\xC0\x02\x02\xFF";
    let intset = b"\x02\0\0\0\x02\0\0\0\x01\0\x02\0";
    let packed: [(&[&[u8]], &[u8]); 4] = [
        (&[&[9]], zipmap),
        (&[&[10], &[12], &[13], &[14, 1]], ziplist),
        (&[&[16], &[17], &[18, 1, 2], &[20]], listpack),
        (&[&[11]], intset),
    ];
    let footer = [&[11, 0][..], &[0; CHECKSUM_BYTES]].concat();
    let mut payloads: Vec<_> = dumps.iter().filter_map(Reply::as_bytes).map(Vec::from).collect();
    for (starts, bytes) in packed {
        payloads.extend(starts.iter().map(|&start| [start, &[bytes.len() as u8], bytes, &footer].concat()));
    }
    payloads
}

pub(crate) static FILE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let (mut node, client) = Node::with_data("maxmemory-policy allkeys-lfu");
    node.run(client, "SAVE");
    node.file("dump.rdb")
});

pub fn seeds() -> Vec<Vec<u8>> {
    let (mut node, client) = Node::with_data("");
    // Long enough to be read in pieces.
    node.run(client, "SETRANGE long 270000 x");
    let long = node.run(client, "DUMP long").as_bytes().map(Vec::from);
    let seed = |options, bytes: &[u8]| [&[options, 6], &bytes[..bytes.len() - CHECKSUM_BYTES]].concat();
    let mut seeds = vec![seed(IS_FILE, &FILE), seed(IS_FILE | PACKS_LITTLE, &FILE)];
    for payload in payloads().into_iter().chain(long) {
        seeds.extend([seed(0, &payload), seed(PACKS_LITTLE, &payload)]);
        // The newest version has the most types. A function has no key.
        if let [kind @ ..=27, value @ .., _, _] = &payload[..payload.len() - CHECKSUM_BYTES] {
            seeds.push([&[IS_FILE, 6][..], b"REDIS0014", &[*kind, 1, b'k'], value, &[0xFF]].concat());
        }
    }
    seeds
}
