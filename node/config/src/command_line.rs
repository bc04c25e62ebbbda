//! redis-server's command line: `[FILE|-] [--directive value…] [--sentinel]`.

use std::ffi::OsString;
use std::path::PathBuf;

use slotwise_resp::words;

/// What the command line asks for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Invocation {
    Help,
    Version,
    /// `--check`, with the arguments after it.
    Check(Vec<PathBuf>),
    Run(CommandLine),
}

/// Where the configuration comes from. Later sources win: the file, standard input, then the options.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CommandLine {
    pub file: Option<PathBuf>,
    pub reads_stdin: bool,
    pub sentinel: bool,
    /// Each option as a line of a config file.
    pub(crate) options: Vec<Vec<u8>>,
}

impl Invocation {
    /// Takes the arguments after the program's name. Mistakes in them are reported by [`load`](crate::load).
    pub fn parse(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        let mut arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
        let mut line = CommandLine::default();
        match arguments.first().map(|first| first.as_encoded_bytes()) {
            Some(b"--check") => return Self::Check(arguments.drain(1..).map(Into::into).collect()),
            Some(b"-") => {
                line.reads_stdin = true;
                arguments.remove(0);
            }
            Some(first) if !first.starts_with(b"-") => line.file = Some(arguments.remove(0).into()),
            _ => {}
        }
        line.reads_stdin |= arguments.pop_if(|last| last == "-").is_some();
        line.with_options(arguments.iter().map(|argument| argument.as_encoded_bytes()))
    }
}

impl CommandLine {
    fn with_options<'a>(mut self, arguments: impl Iterator<Item = &'a [u8]>) -> Invocation {
        let is_value = |argument: &&[u8]| !argument.starts_with(b"--");
        let mut arguments = arguments.peekable();
        while let Some(argument) = arguments.next() {
            match argument {
                b"-h" | b"--help" => return Invocation::Help,
                b"-v" | b"-V" | b"--version" => return Invocation::Version,
                _ => {}
            }
            let mut option = argument.strip_prefix(b"--").unwrap_or(argument).to_vec();
            let name = option.to_ascii_lowercase();
            // The word after a name is its value even if it starts with `--`, unless the name can stand alone or
            // came with its value in one argument.
            let may_stand_alone =
                matches!(&name[..], b"save" | b"sentinel") || name.iter().any(u8::is_ascii_whitespace);
            let mut values: Vec<_> = arguments.next_if(|_| !may_stand_alone).into_iter().collect();
            values.extend(std::iter::from_fn(|| arguments.next_if(is_value)));

            if name == b"sentinel" {
                self.sentinel = true;
                if values.is_empty() {
                    continue;
                }
            }
            for value in values {
                option.push(b' ');
                option.extend_from_slice(words::quote(value).as_bytes());
            }
            self.options.push(option);
        }
        Invocation::Run(self)
    }
}
