//! The configuration as its users meet it: in files, on the command line and through `CONFIG`.

mod files;
mod manual;
mod options;
mod rewriting;
mod running;

use std::ffi::OsString;
use std::io;
use std::path::Path;

use slotwise_config::{Config, Directive, Files, Invocation, Loaded, load};

/// Files by path; `-` is standard input.
struct Disk<'a>(&'a [(&'a str, &'a str)]);

impl Files for Disk<'_> {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        let file = self.0.iter().find(|(name, _)| Path::new(name) == path);
        file.map(|(_, text)| text.as_bytes().to_vec()).ok_or(io::ErrorKind::NotFound.into())
    }

    fn list(&mut self, directory: &Path) -> io::Result<Vec<OsString>> {
        let inside = self.0.iter().filter_map(|(name, _)| Path::new(name).strip_prefix(directory).ok()?.iter().next());
        Ok(inside.map(OsString::from).collect())
    }

    fn read_stdin(&mut self) -> io::Result<Vec<u8>> {
        self.read(Path::new("-"))
    }
}

fn start(arguments: &[&str], files: &[(&str, &str)]) -> Result<Loaded, String> {
    let Invocation::Run(command_line) = Invocation::parse(arguments) else { panic!("{arguments:?} runs nothing") };
    load(&command_line, &mut Disk(files)).map_err(|error| error.to_string())
}

fn file(text: &str) -> Result<Config, String> {
    start(&["redis.conf"], &[("redis.conf", text)]).map(|loaded| loaded.config)
}

fn value(config: &Config, name: &str) -> String {
    String::from_utf8(Directive::find(name).unwrap().value(config)).unwrap()
}
