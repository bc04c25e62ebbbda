//! The processes of the scripts that run.

use std::collections::BTreeMap;

use slotwise_sentinel::{Exit, ScriptId, Sentinel};

use crate::{Child, Process};

/// What a script exits with when it must not be run again.
const FAILED_FOR_GOOD: Exit = Exit::Code(2);

#[derive(Default)]
pub struct Running(BTreeMap<ScriptId, Box<dyn Child>>);

impl Running {
    pub fn start(&mut self, process: &mut dyn Process, machine: &mut Sentinel, script: ScriptId, words: &[String]) {
        let Some((program, arguments)) = words.split_first() else { return };
        match process.spawn(program, arguments) {
            Ok(child) => _ = self.0.insert(script, child),
            Err(error) => {
                tracing::warn!("Can't run the script {program}: {error}");
                machine.handle_script_exit(script, FAILED_FOR_GOOD);
            }
        }
    }

    pub fn kill(&mut self, script: ScriptId) {
        self.0.get_mut(&script).into_iter().for_each(|child| child.kill());
    }

    pub fn pid(&self, script: ScriptId) -> u32 {
        self.0.get(&script).map_or(0, |child| child.pid())
    }

    pub fn reap(&mut self, machine: &mut Sentinel) {
        self.0.retain(|&script, child| child.exit().map(|exit| machine.handle_script_exit(script, exit)).is_none());
    }
}
