//! `math.random` on POSIX's `rand48` sequence, so that a seed gives the numbers that it gives in Redis.

use std::cell::Cell;
use std::rc::Rc;

use mlua::{Lua, Result, Table};

use crate::vm::{Arguments, define};

struct Rand48(Cell<u64>);

impl Rand48 {
    const UNSEEDED: u64 = 0x1234_abcd_330e;

    fn seed(&self, seed: u32) {
        self.0.set(u64::from(seed) << 16 | 0x330e);
    }

    /// At least 0, and less than 1.
    fn fraction(&self) -> f64 {
        self.0.set(self.0.get().wrapping_mul(0x5_deec_e66d).wrapping_add(0xb) & ((1 << 48) - 1));
        f64::from((self.0.get() >> 17) as i32 % i32::MAX) / f64::from(i32::MAX)
    }
}

pub(super) fn open(lua: &Lua) -> Result<Table> {
    let math = lua.create_table()?;
    let generator = Rc::new(Rand48(Cell::new(Rand48::UNSEEDED)));
    let seeded = generator.clone();
    define(lua, &math, "randomseed", move |args| args.integer(1).map(|seed| seeded.seed(seed as u32)))?;
    define(lua, &math, "random", move |args| random(args, generator.fraction()))?;
    Ok(math)
}

fn random(args: &Arguments, fraction: f64) -> Result<f64> {
    let (low, high) = match args.count() {
        0 => return Ok(fraction),
        1 => (1.0, args.number(1)?.trunc()),
        2 => (args.number(1)?.trunc(), args.number(2)?.trunc()),
        _ => return Err(args.fail("wrong number of arguments")),
    };
    if low > high {
        return Err(args.bad(args.count(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
