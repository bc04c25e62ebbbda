//! `slotwise-node --check FILE`: reads an RDB file, an AOF or a manifest to its end, changing nothing.

use std::fmt::Write;
use std::path::Path;

use slotwise_config::Config;
use slotwise_persist::aof::{self, CommandReader};
use slotwise_persist::rdb::{self, Checksum, Fed, RdbReader, ValueLimits};
use slotwise_resp::words::printable;

use super::aof::{describe, read_manifest};
use super::disk::{Access, Files, directory_of};
use crate::table::Table;

const BLOCK_BYTES: u64 = 1 << 20;

/// Writes a line to `report` for each sound file. The error names the first fault, with its file and offset.
pub fn check(files: &dyn Files, path: &Path, report: &mut String) -> Result<(), String> {
    if path.extension().is_none_or(|extension| extension != "manifest") {
        return check_file(files, path, report);
    }
    let manifest =
        read_manifest(files, path)?.ok_or_else(|| format!("Can't open {path:?}: No such file or directory"))?;
    manifest.parts().try_for_each(|part| check_file(files, &directory_of(path).join(&part.name), report))
}

fn check_file(files: &dyn Files, path: &Path, report: &mut String) -> Result<(), String> {
    let unreadable = |error| describe("Can't read", path, &error);
    let file = files.open(path, Access::Read).map_err(unreadable)?;
    let size = file.size().map_err(unreadable)?;
    let table = Table::new(&[], false).map_err(|error| error.to_string())?;
    let mut checker =
        Checker { is_rdb_alone: path.extension().is_some_and(|extension| extension == "rdb"), ..Checker::default() };
    for offset in (0..size).step_by(BLOCK_BYTES as usize) {
        let mut block = vec![0; BLOCK_BYTES.min(size - offset) as usize];
        file.read_exact_at(&mut block, offset).map_err(unreadable)?;
        checker.feed(&block, &table).map_err(|cause| format!("{path:?} is not valid: {cause}"))?;
    }
    let summary = checker.finish(size).map_err(|cause| format!("{path:?} is not valid: {cause}"))?;
    writeln!(report, "{path:?} is valid: {summary}").map_err(|error| error.to_string())
}

#[derive(Default)]
struct Checker {
    /// Its name says that it is an RDB file, so it can't be anything else.
    is_rdb_alone: bool,
    rdb: Option<RdbReader>,
    commands: Option<CommandReader>,
    keys: u64,
    expiring_keys: u64,
    libraries: u64,
    command_count: u64,
}

fn rdb_reader() -> RdbReader {
    RdbReader::new(ValueLimits::new(&Config::default(), 0), Checksum::Verify)
}

impl Checker {
    fn feed(&mut self, mut bytes: &[u8], table: &Table) -> Result<(), String> {
        if self.commands.is_none() && (self.rdb.is_some() || self.is_rdb_alone || rdb::has_signature(bytes)) {
            let reader = self.rdb.get_or_insert_with(rdb_reader);
            let fed = reader.feed(bytes, |record| {
                match record {
                    rdb::Record::Aux { .. } => {}
                    rdb::Record::Function(_) => self.libraries += 1,
                    rdb::Record::Key(key) => {
                        self.keys += 1;
                        self.expiring_keys += u64::from(key.expires_at.is_some());
                    }
                }
                Ok(())
            });
            let Fed::Finished { unused } = fed.map_err(|error| error.to_string())? else { return Ok(()) };
            bytes = &bytes[bytes.len() - unused..];
            self.commands = Some(CommandReader::new(reader.offset()));
        }
        let reader = self.commands.get_or_insert_default();
        reader.push(bytes);
        while let Some(record) = reader.next_record().map_err(|error| error.to_string())? {
            let aof::Record::Command(command) = record else { continue };
            if table.find(&command.words().collect::<Vec<_>>()).is_none() {
                return Err(format!("Unknown command '{}' at offset {}", printable(command.name()), command.offset));
            }
            self.command_count += 1;
        }
        Ok(())
    }

    fn finish(self, size: u64) -> Result<String, String> {
        let Self { keys, expiring_keys, libraries, command_count, .. } = self;
        match (&self.rdb, &self.commands) {
            (Some(reader), None) => return Err(reader.truncated().to_string()),
            (None, None) if self.is_rdb_alone => return Err(rdb_reader().truncated().to_string()),
            (_, Some(reader)) if reader.is_cut_off() => {
                return Err(format!("its end is cut off; it is whole up to offset {} of {size}", reader.whole_len()));
            }
            _ => {}
        }
        let snapshot = self.rdb.and_then(|reader| reader.dialect()).map(|version| {
            format!("RDB version {version}, {keys} keys ({expiring_keys} expire), {libraries} function libraries")
        });
        let commands = (command_count > 0 || snapshot.is_none()).then(|| format!("{command_count} commands"));
        Ok(snapshot.into_iter().chain(commands).collect::<Vec<_>>().join(", then "))
    }
}
