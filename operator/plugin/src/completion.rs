//! Completion, in kubectl's protocol: it runs `kubectl_complete-slotwise` with the words so far, and reads candidates.

use std::time::Duration;

use clap::{Arg, CommandFactory, Parser};
use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, ResourceExt};
use slotwise_api::RedisCluster;

use crate::Cli;
use crate::output;
use crate::session::{Options, Session};

/// A shell that waits longer seems to hang.
const PATIENCE: Duration = Duration::from_secs(3);
/// The last line of an answer: whether the shell may offer file names.
const FILES: &str = ":0";
const NO_FILES: &str = ":4";

#[derive(Parser)]
struct OnlyOptions {
    #[command(flatten)]
    options: Options,
}

/// The words, if this program was called to complete the last of them.
pub fn request() -> Option<Vec<String>> {
    let mut words = std::env::args_os().map(|word| word.to_string_lossy().into_owned());
    let is_link = words.next()?.ends_with("kubectl_complete-slotwise");
    (is_link || words.next()? == "__complete").then(|| words.collect())
}

pub async fn answer(words: &[String]) {
    let (typed, before) = words.split_last().map_or(("", words), |(last, before)| (last.as_str(), before));
    let mut root = Cli::command();
    root.build();
    let line = Line::read(&root, before);
    let (wanted, typed) = match typed.split_once('=').and_then(|(flag, value)| Some((line.flag(flag)?, value))) {
        Some((flag, value)) => (Some(flag), value),
        None => (line.awaited.or_else(|| line.operand().filter(|_| !typed.starts_with('-'))), typed),
    };
    let candidates = match wanted {
        _ if before.iter().any(|word| word == "--") => Vec::new(),
        Some(arg) if arg.get_value_names().is_some_and(|names| names[0] == "FILE") => return output::line(FILES),
        // A completion has no place to show an error.
        Some(arg) => {
            tokio::time::timeout(PATIENCE, line.values(arg)).await.ok().and_then(Result::ok).unwrap_or_default()
        }
        None if typed.starts_with('-') => {
            let flag = |arg: &Arg| Some(format!("--{}\t{}", arg.get_long()?, arg.get_help()?));
            line.command.get_arguments().filter_map(flag).collect()
        }
        None => {
            let command = |command: &clap::Command| Some(format!("{}\t{}", command.get_name(), command.get_about()?));
            line.command.get_subcommands().filter_map(command).collect()
        }
    };
    let fitting = candidates.iter().filter(|candidate| candidate.starts_with(typed));
    output::write(fitting.map(|candidate| format!("{candidate}\n")).collect::<String>() + NO_FILES + "\n");
}

/// The words before the one that is being typed.
struct Line<'a> {
    command: &'a clap::Command,
    /// The options of all commands among them, each as `--name=value`.
    options: Vec<String>,
    operands: Vec<&'a str>,
    /// A flag that has yet to get its value.
    awaited: Option<&'a Arg>,
}

impl<'a> Line<'a> {
    fn read(root: &'a clap::Command, words: &'a [String]) -> Line<'a> {
        let mut line = Line { command: root, options: Vec::new(), operands: Vec::new(), awaited: None };
        for word in words {
            if let Some(flag) = line.awaited.take() {
                line.note(flag, word);
            } else if let Some((flag, value)) = word.split_once('=').and_then(|(flag, it)| Some((line.flag(flag)?, it)))
            {
                line.note(flag, value);
            } else if word.starts_with('-') {
                line.awaited =
                    line.flag(word).filter(|flag| flag.get_action().takes_values() && !flag.is_require_equals_set());
            } else if let Some(command) = line.command.find_subcommand(word) {
                line.command = command;
            } else {
                line.operands.push(word);
            }
        }
        line
    }

    fn note(&mut self, flag: &Arg, value: &str) {
        self.options.extend(flag.get_long().filter(|_| flag.is_global_set()).map(|name| format!("--{name}={value}")));
    }

    fn flag(&self, word: &str) -> Option<&'a Arg> {
        let spellings =
            |arg: &Arg| [arg.get_long().map(|it| format!("--{it}")), arg.get_short().map(|it| format!("-{it}"))];
        self.command.get_arguments().find(|arg| spellings(arg).iter().flatten().any(|spelling| spelling == word))
    }

    fn operand(&self) -> Option<&'a Arg> {
        self.command.get_positionals().next().filter(|_| self.operands.is_empty())
    }

    async fn values(&self, arg: &Arg) -> anyhow::Result<Vec<String>> {
        let options = OnlyOptions::try_parse_from([String::new()].iter().chain(&self.options))?.options;
        let everything = ListParams::default();
        Ok(match arg.get_id().as_str() {
            "context" => options.kubeconfig()?.contexts.into_iter().map(|context| context.name).collect(),
            "namespace" => names(Api::<Namespace>::all(Session::open(&options).await?.client).list(&everything).await?),
            "cluster" => names(Session::open(&options).await?.api::<RedisCluster>().list(&everything).await?),
            "pod" => names(Session::open(&options).await?.pods(self.operands.first().copied()).await?),
            _ => arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect(),
        })
    }
}

fn names(objects: impl IntoIterator<Item: ResourceExt>) -> Vec<String> {
    objects.into_iter().map(|object| object.name_any()).collect()
}
