//! What a handler is given: its arguments, the database and the reply.

use slotwise_config::Config;
use slotwise_resp::{Reply, encode_command};
use slotwise_store::{Db, Packing, Type};

use crate::Outcome;
use crate::args::{Options, Timeout};

pub type Handler = fn(&mut Call) -> Outcome;

/// One run of a data command. Its arity, route and permissions have been checked.
pub struct Call<'a> {
    /// The command's name comes first.
    pub args: &'a [&'a [u8]],
    pub db: Db<'a>,
    pub reply: &'a mut Reply,
    pub config: &'a Config,
    pub caller: Caller,
    pub effects: &'a mut Effects,
}

/// The little that a data command may know of who sent it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// Not inside a transaction or script, where a blocking command answers at once.
    pub can_block: bool,
    /// The primary or the AOF, whose commands succeeded once and must succeed again, whatever the limits here.
    pub is_replaying: bool,
    pub is_script: bool,
    /// It blocked, and now runs again.
    pub is_retry: bool,
    /// Its user may read every key, as SORT's patterns require.
    pub reads_any_key: bool,
    /// `DEBUG SET-SKIP-CHECKSUM-VALIDATION` is on, so that tests can reach the checks behind a payload's checksum.
    pub skips_checksums: bool,
}

/// What a command asks of the server, besides changing data. Reused from one command to the next.
#[derive(Debug, Default)]
pub struct Effects {
    /// Whether a replica or an AOF listens. If not, replacements are not even encoded.
    pub propagating: bool,
    /// How many commands go out in place of this one, if it asked for that.
    pub replaced_by: Option<usize>,
    pub replacement: Vec<u8>,
    pub wait: Option<Box<Wait>>,
}

/// What a blocked command waits for.
#[derive(Debug)]
pub struct Wait {
    pub keys: Vec<Vec<u8>>,
    pub kind: Type,
    pub timeout: Timeout,
    /// Also run it again when a key goes or changes its type, so that it can fail.
    pub wake_on_delete: bool,
    /// Arguments to replace before it runs again, by position.
    pub new_args: Vec<(usize, Vec<u8>)>,
}

impl Wait {
    pub fn new(keys: &[&[u8]], kind: Type, timeout: Timeout) -> Wait {
        let keys = keys.iter().map(|key| key.to_vec()).collect();
        Wait { keys, kind, timeout, wake_on_delete: false, new_args: Vec::new() }
    }
}

impl<'a> Call<'a> {
    /// An argument that the arity guarantees.
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        self.args[index]
    }

    #[inline]
    pub fn args_from(&self, index: usize) -> &'a [&'a [u8]] {
        self.args.get(index..).unwrap_or_default()
    }

    #[inline]
    pub fn options(&self, from: usize) -> Options<'a> {
        Options(self.args_from(from))
    }

    /// What a write to a list, hash, set or sorted set needs to know.
    #[inline]
    pub fn packing(&mut self) -> Packing {
        Packing::new(self.config, self.db.rng().u64(..))
    }

    /// See [`Effects::propagate`], which can be called while `db` is borrowed.
    #[inline]
    pub fn propagate(&mut self, command: &[&[u8]]) {
        self.effects.propagate(command);
    }

    /// Parks the client, with no reply, until one of the keys changes while holding `kind`; then the command runs
    /// again, and may block again with its first deadline. At the timeout the client gets a null array.
    /// Only when `caller.can_block`.
    pub fn block(&mut self, keys: &[&[u8]], kind: Type, timeout: Timeout) -> Outcome {
        self.block_for(Wait::new(keys, kind, timeout))
    }

    pub fn block_for(&mut self, wait: Wait) -> Outcome {
        self.effects.wait = Some(Box::new(wait));
        Ok(())
    }
}

impl Effects {
    /// Sends this to replicas and the AOF in place of the command as it came, for one whose result depends on the
    /// clock or on chance. Several are applied together. With no call, a command goes out if it changed data.
    #[inline]
    pub fn propagate(&mut self, command: &[&[u8]]) {
        if self.propagating {
            *self.replaced_by.get_or_insert(0) += 1;
            encode_command(&mut self.replacement, command);
        }
    }

    /// Keeps the command as it came from going out, though it changed data.
    pub fn propagate_nothing(&mut self) {
        if self.propagating {
            self.replaced_by.get_or_insert(0);
        }
    }
}
