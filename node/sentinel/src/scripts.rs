//! The queue of notification and reconfiguration scripts.

use std::collections::VecDeque;
use std::time::Duration;

use crate::local::{Action, Local, Moment};

const MOST_QUEUED: usize = 256;
const MOST_RUNNING: usize = 16;
const MOST_RUNS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScriptId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

/// For `SENTINEL PENDING-SCRIPTS`.
#[derive(Clone, Debug)]
pub struct PendingScript {
    pub id: ScriptId,
    pub words: Vec<String>,
    pub is_running: bool,
    /// When it started, or is to.
    pub at: Moment,
    pub runs: u32,
    was_killed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Scripts {
    pub pending: VecDeque<PendingScript>,
    serial: u64,
}

impl Scripts {
    pub fn queue(&mut self, words: Vec<String>) {
        self.serial += 1;
        let (id, at) = (ScriptId(self.serial), Moment::default());
        self.pending.push_back(PendingScript { id, words, is_running: false, at, runs: 0, was_killed: false });
        if self.pending.len() > MOST_QUEUED
            && let Some(oldest) = self.pending.iter().position(|script| !script.is_running)
            && let Some(dropped) = self.pending.remove(oldest)
        {
            tracing::warn!("Too many scripts are waiting: dropping a run of {}", dropped.words[0]);
        }
    }
}

impl Local {
    pub fn run_scripts(&mut self) {
        let mut running = self.scripts.pending.iter().filter(|script| script.is_running).count();
        let mut overdue = Vec::new();
        for script in &mut self.scripts.pending {
            if !script.is_running && running < MOST_RUNNING && script.at <= self.now {
                (script.is_running, script.was_killed, script.at) = (true, false, self.now);
                (script.runs, running) = (script.runs + 1, running + 1);
                self.actions.push_back(Action::RunScript { script: script.id, words: script.words.clone() });
            } else if script.is_running && !script.was_killed && self.now > script.at + self.periods.script_max_runtime
            {
                script.was_killed = true;
                self.actions.push_back(Action::KillScript { script: script.id });
                overdue.push(script.words[0].clone());
            }
        }
        overdue.into_iter().for_each(|program| self.announce("-script-timeout", program, None));
    }

    /// Exit code 1 and any signal ask for another run, each after twice the wait of the last.
    pub fn handle_script_exit(&mut self, id: ScriptId, exit: Exit) {
        let Some(index) = self.scripts.pending.iter().position(|script| script.id == id) else { return };
        let script = &mut self.scripts.pending[index];
        if matches!(exit, Exit::Code(1) | Exit::Signal(_)) && script.runs < MOST_RUNS {
            let wait: Duration = self.periods.script_retry_delay.saturating_mul(1 << script.runs.saturating_sub(1));
            (script.is_running, script.at) = (false, self.now + wait);
            return;
        }
        let program = script.words[0].clone();
        self.scripts.pending.remove(index);
        match exit {
            Exit::Code(0) => {}
            Exit::Code(code) => self.announce("-script-error", format!("{program} 0 {code}"), None),
            Exit::Signal(signal) => self.announce("-script-error", format!("{program} {signal} 0"), None),
        }
    }
}
