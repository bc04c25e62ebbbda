//! The files that a configuration is read from, and the wildcards of `include`.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use slotwise_resp::glob::{self, Pattern};

/// The caller's file system.
pub trait Files {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>>;

    /// The names in a directory, in any order.
    fn list(&mut self, directory: &Path) -> io::Result<Vec<OsString>>;

    fn read_stdin(&mut self) -> io::Result<Vec<u8>>;
}

/// The paths that `pattern` names under `base`, sorted. With a wildcard there may be none; without, there is one,
/// whether it exists or not.
pub(crate) fn expand(base: &Path, pattern: &Path, files: &mut dyn Files) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![base.to_owned()];
    let mut must_exist = false;
    for component in pattern.iter() {
        let wanted = component.as_encoded_bytes();
        must_exist |= glob::is_pattern(wanted);
        if !must_exist || component == ".." {
            paths.iter_mut().for_each(|path| path.push(component));
            continue;
        }
        let wildcard = Pattern::new(wanted).map_err(io::Error::other)?;
        let mut matches = Vec::new();
        for directory in &paths {
            let mut names = match files.list(directory) {
                Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                    continue;
                }
                names => names?,
            };
            // As in a shell, a wildcard passes over hidden names, such as an editor's swap file.
            names.retain(|name| {
                let name = name.as_encoded_bytes();
                wildcard.matches(name) && (wanted.starts_with(b".") || !name.starts_with(b"."))
            });
            names.sort();
            matches.extend(names.iter().map(|name| directory.join(name)));
        }
        paths = matches;
    }
    Ok(paths)
}
