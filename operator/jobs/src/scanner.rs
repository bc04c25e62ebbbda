//! Reads an RDB file as it streams past: checks it, counts it, and gives its content.

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};
use slotwise_config::Config;
use slotwise_persist::rdb::{Checksum, Fed, Problem, RdbError, RdbReader, Record, ValueLimits};

use crate::{Failure, Outcome, Reason};

pub struct Scanner {
    reader: RdbReader,
    sha256: Sha256,
    totals: Totals,
    finished: bool,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Totals {
    pub bytes: u64,
    pub sha256: String,
    pub keys: u64,
    /// Those that have no expiry time.
    pub lasting_keys: u64,
}

impl Scanner {
    pub fn new() -> Scanner {
        let reader = RdbReader::new(ValueLimits::new(&Config::default(), fastrand::u64(..)), Checksum::Verify);
        Scanner { reader, sha256: Sha256::new(), totals: Totals::default(), finished: false }
    }

    /// Gives `sink` each record that `bytes` complete. Its first failure ends the scan.
    pub fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Record) -> Outcome<()>) -> Outcome<()> {
        self.sha256.update(bytes);
        self.totals.bytes += bytes.len() as u64;
        if self.finished {
            return Ok(());
        }
        let mut refusal = None;
        let fed = self.reader.feed(bytes, |record| {
            match &record {
                Record::Key(key) if key.value.is_vacant() => return Ok(()),
                Record::Key(key) => {
                    self.totals.keys += 1;
                    self.totals.lasting_keys += u64::from(key.expires_at.is_none());
                }
                _ => {}
            }
            sink(record).map_err(|failure| refusal.insert(failure).to_string())
        });
        self.finished = fed.map_err(|error| refusal.unwrap_or_else(|| judge(&error)))? != Fed::More;
        Ok(())
    }

    pub fn finish(self) -> Outcome<Totals> {
        if !self.finished {
            return Err(judge(&self.reader.truncated()));
        }
        // An append-only file with an RDB preamble would otherwise pass, and lose its commands.
        if self.reader.offset() != self.totals.bytes {
            let extra = self.totals.bytes - self.reader.offset();
            return Err(Reason::BackupDamaged.because(format_args!("{extra} bytes follow the end of the RDB data")));
        }
        let sha256 = HEXLOWER.encode(&self.sha256.finalize());
        Ok(Totals { sha256, ..self.totals })
    }
}

fn judge(error: &RdbError) -> Failure {
    let is_foreign = matches!(error.problem, Problem::Unsupported(_) | Problem::Version(_));
    if is_foreign { Reason::UnsupportedData } else { Reason::BackupDamaged }.because(error)
}
