//! Runs one command on both servers, and judges whether they agree as far as Redis promises anything.

use std::mem::discriminant;

use slotwise_resp::number::parse_i64;
use slotwise_resp::words::quote;
use slotwise_testkit::{Value, command};

use crate::Words;
use crate::forms::{Agreement, Form};
use crate::pair::{Outcome, Pair, Side};

/// Fields of XINFO that describe Redis's own data structure.
const INTERNAL_FIELDS: [&str; 2] = ["radix-tree-keys", "radix-tree-nodes"];

/// Scores that GEOADD can give, but for the corner of the map where small integers would crowd together.
const PLACE_SCORES: std::ops::Range<f64> = 1e9..4.5e15;

pub fn run(pair: &mut Pair, form: &Form, command: &Words) -> Result<(), String> {
    let Some(agreement) = promised_agreement(pair, form, command) else { return Ok(()) };
    if form.name().starts_with("sort") {
        // Redis's SORT fails if the last float that any command read was out of range. This one is not.
        pair.ask_redis(command!["GEORADIUS_RO", "no such key", 0, 0, 0, "m"]);
    }
    let (mut ours, redis) = match agreement {
        Agreement::Iteration(cursor) => pair.sides().map(|side| iterate(side, command.clone(), cursor)).into(),
        Agreement::Popped => pop(pair, command),
        _ => pair.run(command),
    };
    // A BITFIELD whose writes all overflow can still grow its string. Redis tells nobody of that, not even replicas.
    if form.name() == "bitfield" && leaves(&redis.value).contains(&&Value::Null) {
        ours.events.retain(|event| redis.events.contains(event));
    }
    let (a, b) = (&ours.value, &redis.value);
    let replies_agree = match agreement {
        _ if ours.bytes == redis.bytes => true,
        _ if matches!(a, Value::Error(_)) || matches!(b, Value::Error(_)) => a == b,
        Agreement::Bytes => false,
        Agreement::Kind => discriminant(a) == discriminant(b),
        Agreement::Near(margin) => is_near(a, b, margin),
        Agreement::Sample => is_same_shape(a, b) && is_sample(pair, command, a),
        Agreement::AnyOrder | Agreement::Popped | Agreement::Iteration(_) => {
            discriminant(a) == discriminant(b) && sorted(a, &form.name()) == sorted(b, &form.name())
        }
    };
    if replies_agree && ours.events == redis.events {
        return Ok(());
    }
    let show = |outcome: &Outcome| {
        format!("{:.2000} {:?}", outcome.bytes.escape_ascii().to_string().replace("\\r\\n", " "), outcome.events)
    };
    let words: Vec<_> = command.iter().map(quote).collect();
    Err(format!("{:.400}\n   ours: {}\n  Redis: {}", words.join(" "), show(&ours), show(&redis)))
}

/// What the replies must have in common given the data, or nothing if even the effect on the data is unspecified.
fn promised_agreement(pair: &mut Pair, form: &Form, command: &Words) -> Option<Agreement> {
    let name = form.name();
    let has = |word: &str| command.iter().any(|other| other.eq_ignore_ascii_case(word.as_bytes()));
    let source = if matches!(&*name, "zrangestore" | "geosearchstore") { 2 } else { 1 };
    let Some(key) = command.get(source) else { return Some(form.agreement) };
    let mut describe = |request: &[&str]| {
        let request = request.iter().map(|word| word.as_bytes().to_vec()).chain([key.clone()]).collect();
        pair.ask_redis(request).as_str().unwrap_or_default().to_owned()
    };
    match &*name {
        "hkeys" | "hvals" | "hgetall" if describe(&["OBJECT", "ENCODING"]) == "listpack" => Some(Agreement::Bytes),
        "smembers" if describe(&["OBJECT", "ENCODING"]) == "intset" => Some(Agreement::Bytes),
        // Redis lets this time to live overflow, and then expires the key.
        "restore" if has(&i64::MAX.to_string()) && !has("ABSTTL") => None,
        // Redis cuts this index to 32 bits, and so sets an element that was not asked for.
        "lset"
            if command.get(2).and_then(|index| parse_i64(index)).is_some_and(|index| i32::try_from(index).is_err()) =>
        {
            None
        }
        // Elements of equal weight have no order, nor has a set.
        "sort" | "sort_ro" if has("BY") => {
            let is_weighed =
                command.windows(2).all(|words| !words[0].eq_ignore_ascii_case(b"BY") || words[1].contains(&b'*'));
            let kind = describe(&["TYPE"]);
            let is_defined =
                if is_weighed { !has("ALPHA") || (kind == "list" && !has("LIMIT")) } else { kind != "set" };
            is_defined.then_some(Agreement::Bytes)
        }
        _ if name.starts_with("georadius") || name.starts_with("geosearch") => {
            let (scores, is_ordered) = (scores(pair, key), has("ASC") || has("DESC") || has("COUNT"));
            let are_distinct_places =
                scores.is_sorted_by(|a, b| a < b) && scores.iter().all(|score| PLACE_SCORES.contains(score));
            are_distinct_places.then_some(match () {
                _ if has("ANY") => Agreement::Kind,
                _ if is_ordered => Agreement::Bytes,
                _ => Agreement::AnyOrder,
            })
        }
        "geopos" | "geohash" | "geodist" => {
            scores(pair, key).iter().all(|score| PLACE_SCORES.contains(score)).then_some(Agreement::Bytes)
        }
        _ if name.contains("lex") || has("BYLEX") => {
            scores(pair, key).is_sorted_by(|a, b| a == b).then_some(form.agreement)
        }
        _ => Some(form.agreement),
    }
}

fn score(value: &Value) -> Option<f64> {
    if let Value::Double(score) = value { Some(*score) } else { value.as_str()?.parse().ok() }
}

fn scores(pair: &mut Pair, key: &[u8]) -> Vec<f64> {
    let entries = pair.ask_redis(command!["ZRANGE", key, 0, -1, "WITHSCORES"]);
    leaves(&entries).into_iter().skip(1).step_by(2).filter_map(score).collect()
}

/// A whole iteration as one array. One that starts at another cursor than 0 has no promised elements.
fn iterate(side: &mut Side, mut command: Words, cursor: usize) -> Outcome {
    let mut outcome = side.run(&command);
    let is_whole = command.get(cursor).is_some_and(|cursor| cursor == b"0");
    let mut found = Vec::new();
    while let Some([next, page]) = outcome.value.as_slice() {
        found.extend_from_slice(page.as_slice().expect("a page"));
        command[cursor] = next.as_bytes().expect("a cursor").to_vec();
        if command[cursor] == b"0" || !is_whole {
            found.retain(|_| is_whole);
            // For a big sorted set, Redis spells scores with more digits here than anywhere else.
            if command[0].eq_ignore_ascii_case(b"ZSCAN") {
                found
                    .iter_mut()
                    .skip(1)
                    .step_by(2)
                    .for_each(|text| *text = Value::Double(score(text).expect("a score")));
            }
            return Outcome { bytes: format!("{found:?}").into(), value: Value::Array(found), ..outcome };
        }
        outcome = side.run(&command);
    }
    outcome
}

/// Where chance decides, Redis removes what we popped, which must be as many members as it would have popped.
fn pop(pair: &mut Pair, command: &Words) -> (Outcome, Outcome) {
    let ours = pair.ours.run(command);
    let popped: Words = leaves(&ours.value).iter().filter_map(|member| member.as_bytes().map(Vec::from)).collect();
    if popped.is_empty() || pair.ask_redis(command!["SCARD", command[1]]).as_integer() <= Some(popped.len() as i64) {
        return (ours, pair.redis.run(command));
    }
    let mut redis = pair.redis.run(&[command!["SREM", command[1]], popped].concat());
    redis.events.iter_mut().for_each(|event| *event = event.replace("srem", "spop"));
    if redis.value.as_integer().map(|count| count.to_string().into_bytes())
        == command.get(2).cloned().or(Some(b"1".into()))
    {
        redis.value = ours.value.clone();
    }
    (ours, redis)
}

fn is_sample(pair: &mut Pair, command: &Words, sample: &Value) -> bool {
    let everything =
        pair.ask_redis([&command[..2], &command![1_000_000], command.get(3..).unwrap_or_default()].concat());
    let width = if command.len() > 3 { 2 } else { 1 };
    let (everything, sample) = (leaves(&everything), leaves(sample));
    let may_repeat = command.get(2).is_some_and(|count| count.starts_with(b"-"));
    sample.chunks(width).all(|element| {
        everything.chunks(width).any(|other| other == element)
            && (may_repeat || sample.chunks(width).filter(|other| *other == element).count() == 1)
    })
}

/// The items of any aggregate, with a map's keys and values in turn.
fn children(value: &Value) -> Option<Vec<&Value>> {
    match value {
        Value::Map(pairs) => Some(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
        _ => value.as_slice().map(|items| items.iter().collect()),
    }
}

fn leaves(value: &Value) -> Vec<&Value> {
    children(value).map_or(vec![value], |children| children.into_iter().flat_map(leaves).collect())
}

fn sorted(value: &Value, command: &str) -> Vec<String> {
    let width = if matches!(command, "hgetall" | "hscan" | "zscan") { 2 } else { 1 };
    let children = children(value).unwrap_or(vec![value]);
    let mut elements: Vec<_> = children.chunks(width).map(|element| format!("{element:?}")).collect();
    elements.sort();
    if command.ends_with("scan") {
        elements.dedup();
    }
    elements
}

fn is_same_shape(a: &Value, b: &Value) -> bool {
    let (a_children, b_children) = (children(a).unwrap_or_default(), children(b).unwrap_or_default());
    discriminant(a) == discriminant(b)
        && a_children.len() == b_children.len()
        && a_children.iter().zip(b_children).all(|(a, b)| is_same_shape(a, b))
}

/// Only numbers that can be times may differ: large ones, those named so, and the idle time in a row of XPENDING.
fn is_near(a: &Value, b: &Value, margin: i64) -> bool {
    let are_close = |a: &Value, b: &Value, min: i64| match (a, b) {
        (&Value::Integer(a), &Value::Integer(b)) => a.min(b) >= min && (a - b).abs() < margin,
        _ => false,
    };
    let (Some(a_items), Some(b_items)) = (children(a), children(b)) else { return a == b || are_close(a, b, 1000) };
    let item_is_near = |index: usize| {
        let (a, b) = (a_items[index], b_items[index]);
        let label = index.checked_sub(1).and_then(|before| a_items[before].as_str()).unwrap_or_default();
        let is_idle_time = matches!(label, "idle" | "inactive") || (index == 2 && a_items.len() == 4);
        INTERNAL_FIELDS.contains(&label) || (is_idle_time && are_close(a, b, 0)) || is_near(a, b, margin)
    };
    discriminant(a) == discriminant(b) && a_items.len() == b_items.len() && (0..a_items.len()).all(item_is_near)
}
