//! Loads the files of an AOF in order: each an optional RDB preamble, and then commands.

use std::collections::VecDeque;
use std::path::Path;

use slotwise_config::PropagationErrors;
use slotwise_persist::aof::{Annotation, CommandReader, Record};
use slotwise_persist::rdb::{self, Fed};
use slotwise_replication::{ReplId, ReplOffset};
use slotwise_resp::words::printable;

use super::intake::{Duplicates, ExpiredKeys, Intake, Whereabouts};
use super::source::Source;
use crate::client::Kind;
use crate::persistence::aof::{Directory, describe};
use crate::persistence::disk::Access;
use crate::{ClientId, Peer, Server};

pub struct Replay {
    client: ClientId,
    /// `None` at the start of a file.
    decoder: Option<Decoder>,
    pub whereabouts: Whereabouts,
    /// Of the files so far, after any cut.
    pub size: u64,
}

enum Decoder {
    Preamble(Box<Intake>),
    Commands(CommandReader),
}

/// A command that succeeded when it was written to the AOF, and has failed now.
pub struct Failure {
    name: Vec<u8>,
    error: String,
}

pub fn note_failed_command(server: &mut Server, args: &[&[u8]], error: &str) {
    let name = args.first().copied().unwrap_or_default().to_vec();
    server.persistence.loads.failures.push(Failure { name, error: error.to_owned() });
}

/// Logs what has failed in the command at `offset`, which may be a transaction's EXEC. An error ends the load.
fn review_failures(server: &mut Server, path: &Path, offset: u64) -> Result<(), String> {
    for Failure { name, error } in std::mem::take(&mut server.persistence.loads.failures) {
        let failure = format!("{error}, from {}", place(&name, path, offset));
        // What follows would go to the wrong database, or build on a transaction that was dropped.
        if name.eq_ignore_ascii_case(b"select") || name.eq_ignore_ascii_case(b"exec") {
            return Err(failure);
        }
        if server.config.propagation_error_behavior == PropagationErrors::Panic {
            return Err(format!("{failure}. Set propagation-error-behavior ignore to load the rest without it"));
        }
        tracing::warn!("== CRITICAL == {failure}");
        server.replication.count_unexpected_error();
    }
    Ok(())
}

fn place(name: &[u8], path: &Path, offset: u64) -> String {
    format!("'{}' reading the append only file {path:?} at offset {offset}", printable(name))
}

/// Reads the manifest, and opens the files that it lists.
pub fn open_aof(server: &mut Server) -> Result<VecDeque<Source>, String> {
    let (directory, files) = (Directory::of(&server.config), server.host.disk.files());
    let mut manifest = directory.read_manifest(files)?;
    directory.adopt_single_file(files, &mut manifest)?;
    let open = |name: &str| {
        let path = directory.file(name);
        let opened = files.open(&path, Access::Read).and_then(|file| Ok((file.size()?, file)));
        let (size, file) = opened.map_err(|error| {
            format!("The append-only file {} can't be opened: {}", name.escape_debug(), crate::disk::cause(&error))
        })?;
        Ok(Source::new(path, file, size))
    };
    let sources = manifest.parts().map(|part| open(&part.name)).collect();
    server.persistence.aof.manifest = manifest;
    sources
}

impl Replay {
    pub fn new(server: &mut Server) -> Self {
        Self {
            client: server.add_client(Kind::Replay, Peer::None),
            decoder: None,
            whereabouts: Whereabouts::default(),
            size: 0,
        }
    }

    pub fn close(&self, server: &mut Server) {
        server.clients.close(self.client, "the AOF is loaded");
    }

    pub fn feed(&mut self, server: &mut Server, path: &Path, mut bytes: &[u8]) -> Result<(), String> {
        let decoder = self.decoder.get_or_insert_with(|| match rdb::has_signature(bytes) {
            true => Decoder::Preamble(Box::new(Intake::new(server, ExpiredKeys::Keep, Duplicates::Refuse))),
            false => Decoder::Commands(CommandReader::new(0)),
        });
        if let Decoder::Preamble(intake) = decoder {
            let fed = intake.feed(server, bytes).map_err(|error| bad_preamble(path, error))?;
            let Fed::Finished { unused } = fed else { return Ok(()) };
            intake.finish(server).map_err(|cause| bad_preamble(path, cause))?;
            bytes = &bytes[bytes.len() - unused..];
            *decoder = Decoder::Commands(CommandReader::new(intake.offset()));
        }
        let Decoder::Commands(reader) = decoder else { return Ok(()) };
        reader.push(bytes);
        let delay = crate::persistence::delay_per_key(server.config.key_load_delay);
        let bad_format = |error| format!("Bad file format reading the append only file {path:?}: {error}");
        while let Some(record) = reader.next_record().map_err(bad_format)? {
            match record {
                Record::Annotation(Annotation::Timestamp(_)) => {}
                Record::Annotation(Annotation::ReplicationId(id)) => {
                    self.whereabouts = Whereabouts { id: ReplId::parse(id.as_bytes()), ..Whereabouts::default() };
                }
                Record::Annotation(Annotation::ReplicationOffset { offset, db }) => {
                    let is_ours = (db as usize) < server.keyspace.database_count();
                    self.whereabouts.offset = ReplOffset::from_wire(offset.cast_signed()).filter(|_| is_ours);
                    self.whereabouts.stream_db = Some(db as usize);
                }
                Record::Command(command) => {
                    // An offset holds only if it is the last word: resuming from an earlier one would repeat commands.
                    self.whereabouts.offset = None;
                    if !delay.is_zero() {
                        server.host.clock.sleep(delay);
                    }
                    let args: Vec<_> = command.words().collect();
                    if let Err(error) = server.execute_internal(self.client, &args) {
                        if server.table.find(&args).is_none() {
                            return Err(format!("Unknown command {}", place(command.name(), path, command.offset)));
                        }
                        note_failed_command(server, &args, error.text());
                    }
                    review_failures(server, path, command.offset)?;
                }
            }
        }
        Ok(())
    }

    /// At the end of a file. `is_last`: no later file has anything in it.
    pub fn end_file(&mut self, server: &mut Server, source: &Source, is_last: bool) -> Result<(), String> {
        let (path, size) = (&source.path, source.size);
        let whole = match self.decoder.take() {
            // Commands can be none, but a snapshot always has a header.
            None if path.extension().is_some_and(|extension| extension == "rdb") => {
                let intake = Intake::new(server, ExpiredKeys::Keep, Duplicates::Refuse);
                return Err(bad_preamble(path, intake.truncated()));
            }
            None => 0,
            Some(Decoder::Preamble(intake)) => return Err(bad_preamble(path, intake.truncated())),
            Some(Decoder::Commands(reader)) => reader.whole_len(),
        };
        self.size += whole;
        // Each file starts in database 0, outside a transaction.
        self.close(server);
        self.client = server.add_client(Kind::Replay, Peer::None);
        if whole == size {
            return Ok(());
        }
        let cut = format!(
            "Unexpected end of file reading the append only file {path:?}: it is whole up to offset {whole} of {size}"
        );
        if !is_last {
            return Err(format!("{cut}, and other files follow it"));
        }
        if !server.config.aof_load_truncated {
            return Err(format!("{cut}. Set aof-load-truncated yes to load that much and cut off the rest"));
        }
        let file = server.host.disk.files().open(path, Access::ReadWrite);
        file.and_then(|file| file.truncate(whole).and_then(|()| file.sync()))
            .map_err(|error| describe("Can't cut the unfinished end off", path, &error))?;
        tracing::warn!("{cut}. The rest was cut off, because aof-load-truncated is yes");
        Ok(())
    }
}

fn bad_preamble(path: &Path, cause: impl std::fmt::Display) -> String {
    format!("Error reading the RDB part of the append only file {path:?}: {cause}")
}
