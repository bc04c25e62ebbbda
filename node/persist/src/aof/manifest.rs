//! The manifest, which lists the files that make up a multi-part AOF.

use slotwise_resp::words;
use thiserror::Error;

const MAX_LINE_BYTES: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Part {
    /// A file in the manifest's own directory.
    pub name: String,
    pub sequence: u64,
}

/// The data is `base`, followed by each of `increments`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced and that are not deleted yet, newest first.
    pub history: Vec<Part>,
    /// Outlives the increments, so that a name is not used twice while the server runs.
    last_increment: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BaseFormat {
    Rdb,
    Commands,
}

#[derive(Debug, Clone, PartialEq, Eq, Error)]
#[error("{problem} (line {line})")]
pub struct ManifestError {
    pub line: usize,
    pub problem: &'static str,
}

const INVALID: &str = "Invalid AOF manifest file format";

impl Manifest {
    /// The manifest for a single-file AOF of Redis 6 or older, once that is moved into the directory.
    pub fn of_single_file(name: &str) -> Self {
        Self { base: Some(Part { name: name.to_owned(), sequence: 1 }), ..Self::default() }
    }

    pub fn parse(text: &[u8]) -> Result<Self, ManifestError> {
        if text.is_empty() {
            return Err(ManifestError { line: 1, problem: "Found an empty AOF manifest" });
        }
        let mut manifest = Self::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            manifest.add_line(line).map_err(|problem| ManifestError { line: index + 1, problem })?;
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        if line.starts_with(b"#") {
            return Ok(());
        }
        if line.len() > MAX_LINE_BYTES {
            return Err("The AOF manifest file contains too long line");
        }
        let words = words::split(line.strip_suffix(b"\n").ok_or(INVALID)?).map_err(|_| INVALID)?;
        let (pairs, []) = words.as_chunks::<2>() else { return Err(INVALID) };
        // Unknown keys are passed over, so that later versions can add some.
        let field = |wanted: &str| {
            let [_, value] =
                pairs.iter().rfind(|[key, _]| key.eq_ignore_ascii_case(wanted.as_bytes())).ok_or(INVALID)?;
            str::from_utf8(value).map_err(|_| INVALID)
        };
        let sequence = field("seq")?.parse::<i64>().ok().filter(|&number| number > 0).ok_or(INVALID)?;
        let part = Part { name: field("file")?.to_owned(), sequence: sequence as u64 };
        if part.name.contains(['/', '\\']) || matches!(&*part.name, "" | "." | "..") {
            return Err("File can't be a path, just a filename");
        }
        match field("type")? {
            "b" if self.base.is_some() => return Err("Found duplicate base file information"),
            "b" => self.base = Some(part),
            "i" if part.sequence <= self.last_increment => return Err("Found a non-monotonic sequence number"),
            "i" => self.push_increment(part),
            "h" => self.history.push(part),
            _ => return Err("Unknown AOF file type"),
        }
        Ok(())
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut text = Vec::new();
        for (kind, parts) in [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)] {
            for Part { name, sequence } in parts {
                let plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
                let name = if plain { name.clone() } else { words::quote(name.as_bytes()) };
                text.extend_from_slice(format!("file {name} seq {sequence} type {kind}\n").as_bytes());
            }
        }
        text
    }

    /// The files to load, in order.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn next_base(&self, stem: &str, format: BaseFormat) -> Part {
        let sequence = self.base.as_ref().map_or(0, |base| base.sequence) + 1;
        let extension = if format == BaseFormat::Rdb { "rdb" } else { "aof" };
        Part { name: format!("{stem}.{sequence}.base.{extension}"), sequence }
    }

    pub fn next_increment(&self, stem: &str) -> Part {
        let sequence = self.last_increment + 1;
        Part { name: format!("{stem}.{sequence}.incr.aof"), sequence }
    }

    pub fn push_increment(&mut self, part: Part) {
        self.last_increment = part.sequence;
        self.increments.push(part);
    }

    /// Records a finished rewrite: `base` replaces everything but the increment that was opened along with it.
    pub fn rebase(&mut self, base: Part, increment: Option<Part>) {
        let old_increments = self.increments.drain(..).filter(|part| Some(part) != increment.as_ref());
        for part in self.base.replace(base).into_iter().chain(old_increments) {
            self.history.insert(0, part);
        }
        if let Some(increment) = increment {
            self.push_increment(increment);
        }
        // A name can come round again after a restart, and the file must then not be deleted as history.
        let live: Vec<_> = self.parts().map(|part| part.name.clone()).collect();
        self.history.retain(|part| !live.contains(&part.name));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rewrite_turns_the_files_before_it_into_history() {
        let mut manifest =
            Manifest::parse(b"file a seq 1 type b\n# note\nfile a.4.incr.aof seq 4 type i x y\n").unwrap();
        let increment = manifest.next_increment("a");
        manifest.push_increment(increment.clone());
        manifest.rebase(manifest.next_base("a", BaseFormat::Rdb), Some(increment));
        let expected = "file a.2.base.rdb seq 2 type b\nfile a.4.incr.aof seq 4 type h\nfile a seq 1 type h\n\
                        file a.5.incr.aof seq 5 type i\n";
        assert_eq!(String::from_utf8(manifest.encode()).unwrap(), expected);
    }

    #[test]
    fn odd_names_survive() {
        let manifest = Manifest::of_single_file(" file \"é\" 'seq'\n");
        assert_eq!(Manifest::parse(&manifest.encode()), Ok(manifest));
    }

    #[test]
    fn faults_are_named_with_their_line() {
        for (second_line, problem) in [
            ("\n", INVALID),
            ("file b seq 3 type i", INVALID),
            ("file b type i\n", INVALID),
            ("file b seq 3 type i more\n", INVALID),
            ("file b seq 3 type x\n", "Unknown AOF file type"),
            ("file b seq 2 type i\n", "Found a non-monotonic sequence number"),
            ("file ../b seq 3 type i\n", "File can't be a path, just a filename"),
        ] {
            let text = format!("file a seq 2 type i\n{second_line}");
            assert_eq!(Manifest::parse(text.as_bytes()), Err(ManifestError { line: 2, problem }));
        }
    }
}
