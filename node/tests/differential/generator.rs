//! Random commands from patterns, of which some are then damaged.

use slotwise_testkit::command;

use crate::Words;
use crate::forms::Form;
use crate::pair::Pair;
use crate::words::{Vocabulary, could_race_the_clock};

pub struct Generator(Vocabulary);

impl Generator {
    pub fn new(seed: u64) -> Self {
        Self(Vocabulary::new(seed))
    }

    pub fn one_in(&mut self, times: u8) -> bool {
        self.0.rng.u8(..times) == 0
    }

    pub fn command<'a>(&mut self, forms: &[&'a Form], pair: &mut Pair) -> (&'a Form, Words) {
        let mut weighted = forms.iter().flat_map(|form| std::iter::repeat_n(*form, form.weight));
        let index = self.0.rng.usize(..weighted.clone().count());
        let form = weighted.nth(index).expect("a form");
        let mut command = Words::new();
        self.expand(&form.pattern.split_whitespace().collect::<Vec<_>>(), &mut command, pair);
        if self.one_in(4) {
            let damaged = self.damage(command.clone(), form.name().split('|').count());
            if !(form.is_timed && damaged.iter().any(|word| could_race_the_clock(word))) {
                command = damaged;
            }
        }
        (form, command)
    }

    fn expand(&mut self, mut pattern: &[&str], command: &mut Words, pair: &mut Pair) {
        while let Some(&token) = pattern.split_off_first() {
            let times = match token {
                "(" => 1,
                "[" => self.0.rng.u8(..2),
                "{" if self.one_in(12) => self.0.rng.u8(5..12),
                "{" => self.0.rng.u8(1..4),
                "payload" => {
                    let dump = pair.ask_redis(command!["DUMP", self.0.word("key")]);
                    command.push(dump.as_bytes().unwrap_or(b"not a payload").to_vec());
                    continue;
                }
                _ => {
                    command.push(self.word(token).into_bytes());
                    continue;
                }
            };
            let alternatives = take_group(&mut pattern);
            for _ in 0..times {
                let chosen = self.0.rng.usize(..alternatives.len());
                self.expand(alternatives[chosen], command, pair);
            }
        }
    }

    fn word(&mut self, token: &str) -> String {
        if token.starts_with(|letter: char| letter.is_ascii_lowercase()) {
            self.0.word(token)
        } else if token.len() > 1 && self.one_in(10) {
            token.to_lowercase()
        } else {
            token.into()
        }
    }

    /// Changes, adds, drops, repeats or swaps arguments. The first `kept` words name the command.
    fn damage(&mut self, mut command: Words, kept: usize) -> Words {
        let junk = self.0.junk().into_bytes();
        let rng = &mut self.0.rng;
        if command.len() == kept {
            command.push(junk);
            return command;
        }
        let (at, other) = (rng.usize(kept..command.len()), rng.usize(kept..command.len()));
        match rng.u8(..10) {
            0..5 => command[at] = junk,
            5 => command.insert(at + 1, junk),
            6 => drop(command.remove(at)),
            7 => command.truncate(at),
            8 => command.extend_from_within(at..),
            _ => command.swap(at, other),
        }
        command
    }
}

/// Takes the rest of a bracket that has been opened, and gives its alternatives.
fn take_group<'a, 'w>(pattern: &mut &'a [&'w str]) -> Vec<&'a [&'w str]> {
    let (mut alternatives, mut start, mut depth) = (Vec::new(), 0, 0);
    for (index, &token) in pattern.iter().enumerate() {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" if depth > 0 => depth -= 1,
            "|" | ")" | "]" | "}" if depth == 0 => {
                alternatives.push(&pattern[start..index]);
                start = index + 1;
                if token != "|" {
                    break;
                }
            }
            _ => {}
        }
    }
    *pattern = &pattern[start..];
    alternatives
}
