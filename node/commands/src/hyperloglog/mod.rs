//! HyperLogLog: counting distinct elements, within about 1%, in a string of at most 12 kB.

mod estimate;
mod sketch;

use slotwise_store::{Db, Event, OpenKey, SharedString, Writer};

use self::estimate::{REGISTERS, cardinality, observe};
use self::sketch::{Registers, Sketch};
use crate::args::Keyword;
use crate::{Call, Error, Handler, Outcome, Spec, shown};

pub const COMMANDS: &[Spec<Handler>] = commands! { HyperLogLog;
    "pfadd" -2 => pfadd, [WRITE DENYOOM FAST], "key [element ...]", "Adds elements to a HyperLogLog.",
        keys [at(1): RW INSERT];
    "pfcount" -2 => pfcount, [READONLY MAY_REPLICATE], "key [key ...]",
        "Estimates the number of distinct elements in some HyperLogLogs.", keys [range(1, -1, 1): RW ACCESS];
    "pfmerge" -2 => pfmerge, [WRITE DENYOOM], "destkey [sourcekey ...]", "Adds HyperLogLogs to another.",
        keys [at(1): RW ACCESS INSERT, range(2, -1, 1): RO ACCESS];
    "pfdebug" 3 => pfdebug, [WRITE DENYOOM ADMIN], "GETREG|DECODE|ENCODING|TODENSE key",
        "Shows or changes how a HyperLogLog is encoded.", keys [at(2): RW ACCESS];
    "pfselftest" 1 => pfselftest, [ADMIN], "", "Checks the encodings and the accuracy of HyperLogLog.";
};

const PFADD: Event = Event::string("pfadd");

/// Opens a sound sketch, or an empty one for a missing key.
fn edit(key: OpenKey<'_>, event: Event) -> Result<Writer<'_, SharedString>, Error> {
    key.string()?.map(|bytes| Sketch::new(bytes)?.check_runs()).transpose()?;
    let mut string = key.edit_string(event)?;
    if string.is_new() {
        *string = sketch::empty().into();
    }
    Ok(string)
}

fn pfadd(call: &mut Call) -> Outcome {
    let elements = call.args_from(2);
    let mut string = edit(call.db.open(call.arg(1)), PFADD)?;
    let mut changes = usize::from(string.is_new());
    let mut sketch = Sketch::new(string.vec_mut())?;
    for (index, rank) in elements.iter().map(|element| observe(element)) {
        changes += usize::from(sketch.raise(index, rank, call.config.hll_sparse_max_bytes)?);
    }
    if changes > 0 {
        sketch.mark_stale();
    }
    string.changes(changes);
    call.reply.flag(changes > 0);
    Ok(())
}

/// The registers of the union of some sketches, and whether any of them is dense.
fn union(db: &mut Db, keys: &[&[u8]]) -> Result<(Registers, bool), Error> {
    let (mut registers, mut is_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(sketch) = db.string(key)?.map(Sketch::new).transpose()? {
            sketch.merge_into(&mut registers)?;
            is_dense |= sketch.is_dense();
        }
    }
    Ok((registers, is_dense))
}

fn pfcount(call: &mut Call) -> Outcome {
    let estimate = match call.args_from(1) {
        [key] => count_one(&mut call.db, key)?,
        keys => cardinality(&union(&mut call.db, keys)?.0),
    };
    call.reply.integer(estimate);
    Ok(())
}

/// A new estimate is kept in the value, so this read may change the key.
fn count_one(db: &mut Db, key: &[u8]) -> Result<i64, Error> {
    let Some(sketch) = db.string(key)?.map(Sketch::new).transpose()? else { return Ok(0) };
    if let Some(estimate) = sketch.cached_estimate() {
        return Ok(estimate);
    }
    let estimate = cardinality(&sketch.registers()?);
    Sketch::new(db.open(key).edit_string(Event::UNANNOUNCED)?.vec_mut())?.cache_estimate(estimate);
    Ok(estimate)
}

fn pfmerge(call: &mut Call) -> Outcome {
    let keys = call.args_from(1);
    let (registers, is_dense) = union(&mut call.db, keys)?;
    let mut string = edit(call.db.open(keys[0]), PFADD)?;
    let mut sketch = Sketch::new(string.vec_mut())?;
    if is_dense {
        sketch.make_dense()?;
    }
    for (index, rank) in registers.into_iter().enumerate().filter(|&(_, rank)| rank > 0) {
        sketch.raise(index, rank, call.config.hll_sparse_max_bytes)?;
    }
    sketch.mark_stale();
    call.reply.ok();
    Ok(())
}

fn pfdebug(call: &mut Call) -> Outcome {
    let action = call.arg(1);
    let key = call.db.open(call.arg(2));
    let sketch = Sketch::new(key.string()?.ok_or(Error::fixed("ERR The specified key does not exist"))?)?;
    let was_dense = sketch.is_dense();
    match Keyword::new(action).as_bytes() {
        b"ENCODING" => call.reply.status(if was_dense { "dense" } else { "sparse" }),
        b"DECODE" if was_dense => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        b"DECODE" => call.reply.bulk(sketch.runs().map(|run| run.to_string()).collect::<Vec<_>>().join(" ")),
        word @ (b"TODENSE" | b"GETREG") => {
            let registers = sketch.registers()?;
            if !was_dense {
                Sketch::new(edit(key, Event::UNANNOUNCED)?.vec_mut())?.make_dense()?;
            }
            if word == b"TODENSE" {
                call.reply.flag(!was_dense);
            } else {
                call.reply.array(REGISTERS);
                registers.iter().for_each(|&rank| call.reply.integer(rank.into()));
            }
        }
        _ => return Err(Error::other(format_args!("Unknown PFDEBUG subcommand '{}'", shown(action)))),
    }
    Ok(())
}

fn pfselftest(call: &mut Call) -> Outcome {
    self_test(call.db.rng().u64(..), call.config.hll_sparse_max_bytes)?;
    call.reply.ok();
    Ok(())
}

/// Feeds the same elements to plain registers and to both encodings, and compares them and the estimate as it goes.
fn self_test(seed: u64, max_sparse_bytes: usize) -> Outcome {
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;

    let (mut plain, mut sparse, mut dense) = ([0; REGISTERS], sketch::empty(), sketch::empty());
    let (mut sparse, mut dense) = (Sketch::new(&mut sparse)?, Sketch::new(&mut dense)?);
    dense.make_dense()?;
    for count in 1..=1u64 << 18 {
        let (index, rank) = observe(&(seed ^ count).to_le_bytes());
        plain[index] = rank.max(plain[index]);
        sparse.raise(index, rank, max_sparse_bytes)?;
        dense.raise(index, rank, max_sparse_bytes)?;
        if count.is_power_of_two() {
            if sparse.registers()? != plain || dense.registers()? != plain {
                return Err(Error::new(format!("TESTFAILED the encodings disagree after {count} elements")));
            }
            let estimate = cardinality(&plain);
            if estimate.abs_diff(count as i64) as f64 > 2.0 + TOLERANCE * count as f64 {
                return Err(Error::new(format!("TESTFAILED {count} elements were estimated as {estimate}")));
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_encodings_hold_the_same_registers_and_estimate_well() {
        assert_eq!(self_test(1, 3000), Ok(()));
    }

    #[test]
    fn a_damaged_sketch_is_refused_or_stays_sound() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut sound = sketch::empty();
        for element in 0..100u32 {
            let (index, rank) = observe(&element.to_le_bytes());
            Sketch::new(&mut sound).unwrap().raise(index, rank, 3000).unwrap();
        }
        for _ in 0..2000 {
            let mut bytes = sound.clone();
            bytes[rng.usize(..sound.len())] = rng.u8(..);
            bytes.truncate(if rng.bool() { sound.len() } else { rng.usize(..sound.len()) });
            let Ok(mut sketch) = Sketch::new(&mut bytes) else { continue };
            assert_eq!(sketch.check_runs().is_ok(), sketch.registers().is_ok());
            if sketch.check_runs().is_ok() {
                let index = rng.usize(..REGISTERS);
                sketch.raise(index, 20, 3000).unwrap();
                assert!(sketch.registers().unwrap()[index] >= 20);
            }
        }
    }
}
