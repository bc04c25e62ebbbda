//! Compiled code, ready to run, and what it returns.

use std::rc::Rc;

use mlua::{RegistryKey, Value};
use slotwise_resp::{Protocol, Reply};

use crate::vm::Vm;
use crate::{Failure, Host, Limits, ScriptFlags, convert};

/// A cached script or a library's function. It stays usable after it is flushed or replaced.
#[derive(Clone)]
pub struct Script(Rc<Compiled>);

struct Compiled {
    /// In the registry, because mlua has room for only a few thousand plain handles.
    function: RegistryKey,
    vm: Rc<Vm>,
    name: String,
    flags: Option<ScriptFlags>,
}

impl Script {
    pub(crate) fn new(vm: &Rc<Vm>, function: RegistryKey, name: String, flags: Option<ScriptFlags>) -> Script {
        Script(Rc::new(Compiled { function, vm: vm.clone(), name, flags }))
    }

    /// The function's name, or the script's SHA-1.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// `None` for a script with no `#!` line: nothing is known of it, so it is judged command by command.
    pub fn flags(&self) -> Option<ScriptFlags> {
        self.0.flags
    }

    pub fn run(
        &self,
        keys: &[&[u8]],
        args: &[&[u8]],
        limits: Limits,
        host: &mut dyn Host,
    ) -> Result<Returned, Failure> {
        let Compiled { function, vm, name, .. } = &*self.0;
        match vm.run(function, keys, args, limits, host) {
            Ok((value, protocol)) => Ok(Returned { value, protocol, limits, vm: vm.clone() }),
            Err(uncaught) => {
                let place = uncaught.place.map(|place| format!(", on @{place}")).unwrap_or_default();
                Err(Failure { text: format!("{} script: {name}{place}.", uncaught.failure.text), ..uncaught.failure })
            }
        }
    }
}

/// The value that a script returned.
#[must_use]
pub struct Returned {
    value: Value,
    /// The one that the script chose, which decides what its booleans mean.
    protocol: Protocol,
    limits: Limits,
    vm: Rc<Vm>,
}

impl Returned {
    /// Writes it as one reply. If it is an error, that is returned instead and nothing is written.
    pub fn write(self, reply: &mut Reply) -> Result<(), Failure> {
        convert::write_reply(self.vm.lua(), &self.value, self.protocol, self.limits, reply)
    }
}
