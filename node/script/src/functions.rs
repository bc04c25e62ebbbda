//! The libraries of named functions behind `FCALL` and `FUNCTION`.

use std::collections::BTreeMap;
use std::rc::Rc;

use slotwise_resp::Reply;

use crate::flags::{BadShebang, Shebang};
use crate::vm::{Dialect, Vm, check_name};
use crate::{Failure, Host, Limits, Script, Targets};

pub struct Library {
    pub name: String,
    /// As it was loaded, which is also how it is saved.
    pub source: Vec<u8>,
    pub functions: Vec<Function>,
}

pub struct Function {
    pub script: Script,
    pub description: Option<Vec<u8>>,
}

/// What to do with a library whose name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    Fail,
    Replace,
}

/// A clone shares the compiled code, so several loads are made all-or-nothing by trying them on a clone.
#[derive(Clone, Default)]
pub struct Functions {
    vm: Option<Rc<Vm>>,
    libraries: BTreeMap<String, Rc<Library>>,
    /// By name in lower case.
    callable: BTreeMap<Vec<u8>, Script>,
}

impl Functions {
    /// Finds a function by its name in any letter case.
    pub fn get(&self, name: &[u8]) -> Option<&Script> {
        self.callable.get(name).or_else(|| self.callable.get(&name.to_ascii_lowercase()))
    }

    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Library> {
        self.libraries.values().map(Rc::as_ref)
    }

    /// The name that a library's first line gives it.
    pub fn library_name(source: &[u8]) -> Option<String> {
        read_header(source).ok().map(|(name, _)| name)
    }

    pub fn count(&self) -> usize {
        self.callable.len()
    }

    /// Collects a slice of what earlier runs left behind. To be called now and then.
    pub fn tidy(&self) {
        self.vm.iter().for_each(|vm| vm.tidy());
    }

    /// The bytes of the VM's heap.
    pub fn vm_bytes(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.lua().used_memory())
    }

    /// The bytes of the libraries' text, which is kept outside the VM.
    pub fn source_bytes(&self) -> usize {
        self.libraries().map(|library| library.source.len()).sum()
    }

    /// Runs a library's code, which registers its functions, for as long as `has_time` agrees. Gives the library's
    /// name, or changes nothing.
    pub fn load(
        &mut self,
        source: &[u8],
        on_conflict: OnConflict,
        limits: Limits,
        has_time: &mut dyn FnMut() -> bool,
    ) -> Result<String, Failure> {
        let (name, code) = read_header(source)?;
        let replaced = self.libraries.get(&name).cloned();
        if replaced.is_some() && on_conflict == OnConflict::Fail {
            return Err(Failure::other(format_args!("Library '{name}' already exists")));
        }
        let vm = Vm::get_or_start(&mut self.vm, Dialect::Functions)?;
        let chunk = vm
            .compile(code, limits)
            .map_err(|reason| Failure::other(format_args!("Error compiling function: {reason}")))?;
        let registered = vm
            .register(&chunk, limits, &mut Loading(has_time))
            .map_err(|failure| Failure::other(format_args!("Error registering functions: {failure}")))?;
        if registered.is_empty() {
            return Err(Failure::other("No functions registered"));
        }

        let is_replaced = |name: &str| {
            replaced
                .iter()
                .flat_map(|library| &library.functions)
                .any(|old| old.script.name().eq_ignore_ascii_case(name))
        };
        if let Some(taken) =
            registered.iter().find(|new| self.get(new.name.as_bytes()).is_some() && !is_replaced(&new.name))
        {
            return Err(Failure::other(format_args!("Function {} already exists", taken.name)));
        }

        self.delete(name.as_bytes());
        let functions: Vec<_> = (registered.into_iter())
            .map(|new| Function {
                script: Script::new(&vm, new.callback, new.name, Some(new.flags)),
                description: new.description,
            })
            .collect();
        self.callable.extend(functions.iter().map(|function| (function.key(), function.script.clone())));
        self.libraries
            .insert(name.clone(), Rc::new(Library { name: name.clone(), source: source.to_vec(), functions }));
        Ok(name)
    }

    /// Whether there was such a library.
    pub fn delete(&mut self, name: &[u8]) -> bool {
        let Some(library) = std::str::from_utf8(name).ok().and_then(|name| self.libraries.remove(name)) else {
            return false;
        };
        for function in &library.functions {
            self.callable.remove(&function.key());
        }
        true
    }
}

impl Function {
    fn key(&self) -> Vec<u8> {
        self.script.name().to_ascii_lowercase().into_bytes()
    }
}

/// The library's name, and its code.
fn read_header(source: &[u8]) -> Result<(String, &[u8]), Failure> {
    let shebang = Shebang::parse(source).map_err(|fault| match fault {
        BadShebang::Absent => Failure::other("Missing library metadata"),
        BadShebang::Unterminated | BadShebang::UnbalancedQuotes => Failure::other("Invalid library metadata"),
    })?;
    let mut name = None;
    for option in &shebang.options {
        let Some((_, value)) = option.split_once('=').filter(|(key, _)| key.eq_ignore_ascii_case("name")) else {
            return Err(Failure::other(format_args!("Invalid metadata value given: {option}")));
        };
        if name.replace(value).is_some() {
            return Err(Failure::other("Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or_else(|| Failure::other("Library name was not given"))?;
    let name = check_name(name.as_bytes()).map_err(Failure::other)?;
    if !shebang.engine.eq_ignore_ascii_case("lua") {
        return Err(Failure::other(format_args!("Engine '{}' not found", shebang.engine)));
    }
    Ok((name, shebang.code))
}

/// The host of a library that is being loaded, and so has no server to talk to.
struct Loading<'a>(&'a mut dyn FnMut() -> bool);

impl Host for Loading<'_> {
    fn call(&mut self, _: &[&[u8]], _: Targets, reply: &mut Reply) {
        reply.error("ERR commands can't be called while a library is loading");
    }

    fn may_call(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn poll(&mut self) -> Result<(), &'static str> {
        if self.0() { Ok(()) } else { Err("ERR FUNCTION LOAD timeout") }
    }
}
