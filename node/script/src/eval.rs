//! The cache of scripts behind `EVAL`, `EVALSHA` and `SCRIPT`.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::rc::Rc;

use data_encoding::HEXLOWER;
use foldhash::fast::FixedState;
use sha1::{Digest as _, Sha1};

use crate::flags::{BadShebang, Shebang};
use crate::vm::{Dialect, Vm};
use crate::{Failure, Limits, Script, ScriptFlags};

/// Programs that put their data into the text of scripts would fill the VM, and then no script could run. So only
/// this many are kept of those that came by `EVAL`; clients answer `NOSCRIPT` by sending the text again.
const MOST_EVALUATED: usize = 10_000;

/// The SHA-1 of a script's text, in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(text: &[u8]) -> Digest {
        let mut hex = [0; 40];
        HEXLOWER.encode_mut(&Sha1::digest(text), &mut hex);
        Digest(hex)
    }

    /// Takes either letter case.
    pub fn parse(hex: &[u8]) -> Option<Digest> {
        Some(Digest(<[u8; 40]>::try_from(hex).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

struct Cached {
    script: Script,
    /// It came by `SCRIPT LOAD`, and stays until a flush.
    pinned: bool,
}

#[derive(Default)]
pub struct Scripts {
    vm: Option<Rc<Vm>>,
    cached: HashMap<Digest, Cached, FixedState>,
    /// Oldest first.
    evaluated: VecDeque<Digest>,
}

impl Scripts {
    pub fn get(&self, digest: &Digest) -> Option<&Script> {
        self.cached.get(digest).map(|cached| &cached.script)
    }

    /// The script with this text, for `EVAL`.
    pub fn compile(&mut self, source: &[u8], limits: Limits) -> Result<Script, Failure> {
        self.find_or_add(source, limits, false)
    }

    /// The same for `SCRIPT LOAD`, which promises that the script stays.
    pub fn load(&mut self, source: &[u8], limits: Limits) -> Result<Script, Failure> {
        self.find_or_add(source, limits, true)
    }

    /// What a script declares, without compiling it. `None` if it declares nothing, or does it wrongly.
    pub fn declared_flags(source: &[u8]) -> Option<ScriptFlags> {
        read_header(source).ok()?.0
    }

    pub fn count(&self) -> usize {
        self.cached.len()
    }

    /// Collects a slice of what earlier runs left behind. To be called now and then.
    pub fn tidy(&self) {
        self.vm.iter().for_each(|vm| vm.tidy());
    }

    /// The bytes of the VM's heap, which holds the compiled scripts.
    pub fn vm_bytes(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.lua().used_memory())
    }

    /// The bytes of the index of scripts, outside the VM.
    pub fn index_bytes(&self) -> usize {
        self.cached.capacity() * size_of::<(Digest, Cached)>() + self.evaluated.capacity() * size_of::<Digest>()
    }

    fn find_or_add(&mut self, source: &[u8], limits: Limits, pinned: bool) -> Result<Script, Failure> {
        let digest = Digest::of(source);
        if let Some(cached) = self.cached.get_mut(&digest) {
            cached.pinned |= pinned;
            return Ok(cached.script.clone());
        }
        let (flags, code) = read_header(source)?;
        let vm = Vm::get_or_start(&mut self.vm, Dialect::Eval)?;
        let function = vm
            .compile(code, limits)
            .map_err(|reason| Failure::other(format_args!("Error compiling script (new function): {reason}")))?;
        let script = Script::new(&vm, function, digest.to_string(), flags);
        self.cached.insert(digest, Cached { script: script.clone(), pinned });
        if !pinned {
            self.evaluated.push_back(digest);
            self.evict_oldest();
        }
        Ok(script)
    }

    fn evict_oldest(&mut self) {
        if self.evaluated.len() > MOST_EVALUATED
            && let Some(oldest) = self.evaluated.pop_front()
            && self.cached.get(&oldest).is_some_and(|cached| !cached.pinned)
        {
            self.cached.remove(&oldest);
        }
    }
}

/// The flags of the `#!` line if there is one, and the code.
fn read_header(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), Failure> {
    let shebang = match Shebang::parse(source) {
        Ok(shebang) => shebang,
        Err(BadShebang::Absent) => return Ok((None, source)),
        Err(BadShebang::Unterminated) => return Err(Failure::other("Invalid script shebang")),
        Err(BadShebang::UnbalancedQuotes) => return Err(Failure::other("Invalid engine in script shebang")),
    };
    if shebang.engine != "lua" {
        return Err(Failure::other(format_args!("Unexpected engine in script shebang: #!{}", shebang.engine)));
    }
    let mut flags = ScriptFlags::empty();
    for option in &shebang.options {
        let names = (option.strip_prefix("flags="))
            .ok_or_else(|| Failure::other(format_args!("Unknown lua shebang option: {option}")))?;
        for name in names.split_terminator(',') {
            flags |= ScriptFlags::named(name.as_bytes())
                .ok_or_else(|| Failure::other(format_args!("Unexpected flag in script shebang: {name}")))?;
        }
    }
    Ok((Some(flags), shebang.code))
}
