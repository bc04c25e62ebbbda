//! The two places where mlua's safe interface would cost more than a short script does.

use std::cell::Cell;
use std::ffi::c_int;
use std::ptr::NonNull;

use mlua::{Function, Lua, RegistryKey, Value, ffi};

use crate::Host;

/// Where Lua's callbacks, which outlive any run, find the host that is borrowed for one.
#[derive(Default)]
pub(super) struct HostSlot(Cell<Option<NonNull<dyn Host>>>);

/// Empties the slot, however the run ends.
struct Loan<'a>(&'a HostSlot);

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.0.0.set(None);
    }
}

impl HostSlot {
    pub fn lend<T>(&self, host: &mut dyn Host, run: impl FnOnce() -> T) -> T {
        // SAFETY: only the lifetime changes, and the loan takes the pointer back before that ends.
        let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
        let _loan = Loan(self);
        self.0.set(Some(host));
        run()
    }

    /// `None` if no host is lent, or it is in use further up the stack.
    pub fn with<T>(&self, work: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.0.take()?;
        // SAFETY: `lend` holds the host's borrow for as long as the pointer is in the slot, and this call lies within
        // that one. The slot is empty meanwhile, so there is no second reference.
        let result = work(unsafe { host.as_mut() });
        self.0.set(Some(host));
        Some(result)
    }
}

/// Calls `run(function, keys, args)` under one protection from errors, where mlua sets one up for each string and table.
pub(super) fn call_with_lists(
    lua: &Lua,
    run: &Function,
    function: &RegistryKey,
    lists: [&[&[u8]]; 2],
) -> mlua::Result<(bool, Value)> {
    // SAFETY: Lua gives the closure 20 free places on its stack, of which it uses three. An error jumps out of it, and
    // it owns nothing that needs dropping. Each string is copied from a live slice, by its length.
    unsafe {
        lua.exec_raw((run, function), |state| {
            for list in lists {
                // A request has fewer than 2^31 arguments.
                ffi::lua_createtable(state, list.len() as c_int, 0);
                for (index, item) in (1..).zip(list) {
                    ffi::lua_pushlstring(state, item.as_ptr().cast(), item.len());
                    ffi::lua_rawseti(state, -2, index);
                }
            }
            ffi::lua_call(state, 3, 2);
        })
    }
}
