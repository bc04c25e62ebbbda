//! Reads a configuration from files and the command line.

use std::fmt;
use std::path::{Path, PathBuf};

use slotwise_resp::words;

use crate::format::{only, utf8};
use crate::text::{check_encoding, is_comment, lines};
use crate::{CommandLine, Config, Directive, Files, Invalid, UnknownDirective, include};

/// Bounds on `include`, which would otherwise follow a file that includes itself for ever.
const DEEPEST_INCLUDE: usize = 16;
const MOST_FILES: usize = 1024;

const SENTINEL_PORT: u16 = 26379;

/// Where a line came from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Place {
    File { path: PathBuf, line: usize },
    CommandLine,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File { path, line } => write!(f, "{} line {line}", path.display()),
            Self::CommandLine => f.write_str("command line"),
        }
    }
}

/// Why the node can't start with this configuration. It never shows a secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {reason}")]
pub struct LoadError {
    pub place: Place,
    pub reason: String,
}

/// A line that another part of the node interprets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeptLine {
    pub place: Place,
    /// The words after the keyword.
    pub arguments: Vec<Vec<u8>>,
}

impl KeptLine {
    pub fn error(&self, reason: impl ToString) -> LoadError {
        LoadError { place: self.place.clone(), reason: reason.to_string() }
    }
}

/// Everything that the configuration says.
#[derive(Debug, Clone, Default)]
pub struct Loaded {
    pub config: Config,
    /// `user NAME RULE…`
    pub users: Vec<KeptLine>,
    /// `rename-command NAME NEW-NAME`, always with both; an empty new name removes the command.
    pub renamed_commands: Vec<KeptLine>,
    /// `--sentinel` was given.
    pub is_sentinel: bool,
    /// `sentinel …`
    pub sentinel: Vec<KeptLine>,
    /// The directives that were given, each once.
    pub given: Vec<&'static Directive>,
    /// The directives that included files gave, and `user` if they declared any.
    pub included: Vec<&'static str>,
    /// Where `dir` was last given.
    pub dir_place: Option<Place>,
}

impl Loaded {
    /// One for each given directive that changes nothing here.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.given.iter().filter_map(|directive| directive.warning())
    }
}

/// Reads what the command line names, then its options.
pub fn load(command_line: &CommandLine, files: &mut dyn Files) -> Result<Loaded, LoadError> {
    let mut loader = Loader::new(files, command_line.sentinel);
    if let Some(path) = &command_line.file {
        loader.file(path, &Place::CommandLine)?;
    }
    if command_line.reads_stdin {
        let text = loader.files.read_stdin().map_err(|error| LoadError {
            place: Place::CommandLine,
            reason: format!("can't read standard input: {error}"),
        })?;
        loader.text(Path::new("standard input"), &text)?;
    }
    for option in &command_line.options {
        loader.line(option, Place::CommandLine)?;
    }
    loader.finish()
}

/// Reads the text of one file, which errors call `name`. It can include no other.
pub fn load_text(name: &str, text: impl AsRef<[u8]>) -> Result<Loaded, LoadError> {
    load_alone(name, text.as_ref(), false)
}

/// The same for a sentinel.
pub fn load_sentinel_text(name: &str, text: impl AsRef<[u8]>) -> Result<Loaded, LoadError> {
    load_alone(name, text.as_ref(), true)
}

fn load_alone(name: &str, text: &[u8], is_sentinel: bool) -> Result<Loaded, LoadError> {
    struct NoFiles;

    impl Files for NoFiles {
        fn read(&mut self, _: &Path) -> std::io::Result<Vec<u8>> {
            Err(std::io::ErrorKind::Unsupported.into())
        }

        fn list(&mut self, _: &Path) -> std::io::Result<Vec<std::ffi::OsString>> {
            Err(std::io::ErrorKind::Unsupported.into())
        }

        fn read_stdin(&mut self) -> std::io::Result<Vec<u8>> {
            Err(std::io::ErrorKind::Unsupported.into())
        }
    }

    let mut files = NoFiles;
    let mut loader = Loader::new(&mut files, is_sentinel);
    loader.text(Path::new(name), text)?;
    loader.finish()
}

/// What follows a `=` is a value, and may be a secret.
fn unknown_keyword(keyword: &[u8]) -> String {
    let Some(end) = keyword.iter().position(|&byte| byte == b'=') else {
        return UnknownDirective::new(keyword).to_string();
    };
    let name = UnknownDirective::new(&keyword[..end]).name;
    format!(r#"{name:?} is followed by "=": put a space between a directive and its value"#)
}

struct Loader<'a> {
    files: &'a mut dyn Files,
    loaded: Loaded,
    replicaof_place: Option<Place>,
    include_depth: usize,
    included_files: Vec<PathBuf>,
    files_read: usize,
}

impl<'a> Loader<'a> {
    fn new(files: &'a mut dyn Files, is_sentinel: bool) -> Self {
        let mut loaded = Loaded { is_sentinel, ..Loaded::default() };
        if is_sentinel {
            // Other sentinels must reach it, and it has no data to protect.
            (loaded.config.port, loaded.config.protected_mode) = (SENTINEL_PORT, false);
        }
        Self { files, loaded, replicaof_place: None, include_depth: 0, included_files: Vec::new(), files_read: 0 }
    }

    fn file(&mut self, path: &Path, named_at: &Place) -> Result<(), LoadError> {
        let error = |reason| LoadError { place: named_at.clone(), reason };
        if self.include_depth > DEEPEST_INCLUDE {
            return Err(error(format!(
                "includes nest more than {DEEPEST_INCLUDE} deep: does {path:?} include itself?"
            )));
        }
        if self.files_read == MOST_FILES {
            return Err(error(format!("more than {MOST_FILES} files are included")));
        }
        let text = self.files.read(path).map_err(|cause| error(format!("can't open config file {path:?}: {cause}")))?;
        self.files_read += 1;
        self.text(path, &text)
    }

    fn include(&mut self, path: &Path, named_at: &Place) -> Result<(), LoadError> {
        self.included_files.push(path.to_owned());
        self.include_depth += 1;
        self.file(path, named_at)?;
        self.include_depth -= 1;
        Ok(())
    }

    fn note_keyword(&mut self, keyword: &'static str) {
        if self.include_depth > 0 && !self.loaded.included.contains(&keyword) {
            self.loaded.included.push(keyword);
        }
    }

    /// A rewrite states every user and watched primary at the end of the main file, those of included files too. So a
    /// declaration there takes the place of an earlier one in an included file, where otherwise it is a duplicate.
    fn is_superseded(&self, earlier: &KeptLine) -> bool {
        self.include_depth == 0
            && matches!(&earlier.place, Place::File { path, .. } if self.included_files.contains(path))
    }

    fn user(&mut self, line: KeptLine) {
        let mut users = std::mem::take(&mut self.loaded.users);
        if !self.included_files.is_empty() {
            users.retain(|earlier| !(earlier.arguments[0] == line.arguments[0] && self.is_superseded(earlier)));
        }
        self.note_keyword("user");
        users.push(line);
        self.loaded.users = users;
    }

    fn sentinel(&mut self, line: KeptLine) {
        fn monitored(line: &KeptLine) -> Option<&[u8]> {
            line.arguments.get(1).filter(|_| line.arguments[0].eq_ignore_ascii_case(b"monitor")).map(Vec::as_slice)
        }

        let mut lines = std::mem::take(&mut self.loaded.sentinel);
        if let Some(name) = monitored(&line) {
            lines.retain(|earlier| !(monitored(earlier) == Some(name) && self.is_superseded(earlier)));
        }
        lines.push(line);
        self.loaded.sentinel = lines;
    }

    fn text(&mut self, path: &Path, text: &[u8]) -> Result<(), LoadError> {
        let place = |line| Place::File { path: path.to_owned(), line };
        check_encoding(text).map_err(|cause| LoadError { place: place(1), reason: cause.to_string() })?;
        (1..).zip(lines(text)).try_for_each(|(number, line)| self.line(line, place(number)))
    }

    fn line(&mut self, line: &[u8], place: Place) -> Result<(), LoadError> {
        if is_comment(line) {
            return Ok(());
        }
        let error = |reason| LoadError { place: place.clone(), reason };
        let refused = |reason: Invalid| error(format!("'{}': {reason}", String::from_utf8_lossy(line.trim_ascii())));
        let words = words::split(line).map_err(|_| error("Unbalanced quotes in configuration line".into()))?;
        let Some((keyword, arguments)) = words.split_first() else { return Ok(()) };
        let kept = || KeptLine { place: place.clone(), arguments: arguments.to_vec() };

        match (keyword.to_ascii_lowercase().as_slice(), arguments.len()) {
            (b"include", _) => {
                let arguments: Vec<_> = arguments.iter().map(Vec::as_slice).collect();
                let pattern = Path::new(only(&arguments).and_then(utf8).map_err(refused)?);
                let paths = include::expand(&self.loaded.config.dir, pattern, self.files)
                    .map_err(|cause| error(format!("can't look for {pattern:?}: {cause}")))?;
                paths.iter().try_for_each(|path| self.include(path.strip_prefix(".").unwrap_or(path), &place))?;
            }
            (b"user", 1..) => self.user(kept()),
            (b"rename-command", 2) => self.loaded.renamed_commands.push(kept()),
            (b"user" | b"rename-command", _) => return Err(refused(Invalid::argument_count())),
            (b"sentinel", _) if self.loaded.is_sentinel => self.sentinel(kept()),
            (b"sentinel", _) => return Err(error("sentinel directive while not in sentinel mode".into())),
            (b"loadmodule", _) => return Err(error("loadmodule: modules are not supported".into())),
            _ => {
                let directive = Directive::find(keyword).ok_or_else(|| error(unknown_keyword(keyword)))?;
                self.directive(directive, arguments, &place).map_err(|reason| {
                    if directive.sensitive { error(format!("'{}': {reason}", directive.name)) } else { refused(reason) }
                })?;
            }
        }
        Ok(())
    }

    fn directive(&mut self, directive: &'static Directive, words: &[Vec<u8>], place: &Place) -> Result<(), Invalid> {
        let Loaded { config, given, is_sentinel, dir_place, .. } = &mut self.loaded;
        let repeated = given.contains(&directive);
        let (earlier_points, earlier_dir) = (config.save.clone(), config.dir.clone());
        directive.assign_words(config, words)?;
        match directive.name {
            // The first `save` replaces the defaults and later ones add to it, until an empty one clears them all.
            "save" if repeated && !config.save.is_empty() => config.save = [&earlier_points[..], &config.save].concat(),
            // `dir` acts as `cd` does, on later `dir` and `include` lines too.
            "dir" if repeated => config.dir = earlier_dir.join(&config.dir),
            "cluster-enabled" | "appendonly" | "replicaof" | "sentinel-managed"
                if *is_sentinel && directive.value(config) != directive.value(&Config::default()) =>
            {
                return Err("a sentinel holds no data, so this is for the nodes that it watches".into());
            }
            "sentinel-state-file" if !*is_sentinel && config.sentinel_state_file.is_some() => {
                return Err("this is for a sentinel: add --sentinel".into());
            }
            "cluster-enabled" | "sentinel-managed" if config.cluster_enabled && config.sentinel_managed => {
                return Err("cluster-enabled and sentinel-managed exclude each other".into());
            }
            "replicaof" => self.replicaof_place = Some(place.clone()),
            _ => {}
        }
        if directive.name == "dir" {
            *dir_place = Some(place.clone());
        }
        if !repeated {
            given.push(directive);
        }
        self.note_keyword(directive.name);
        Ok(())
    }

    fn finish(mut self) -> Result<Loaded, LoadError> {
        let config = &mut self.loaded.config;
        if config.cluster_enabled {
            if let Some(place) = self.replicaof_place.filter(|_| config.replicaof.is_some()) {
                return Err(LoadError { place, reason: "replicaof directive not allowed in cluster mode".into() });
            }
            config.databases = 1;
        }
        Ok(self.loaded)
    }
}
