//! manifest.json. It is written last, so a folder that has one holds a complete backup.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use slotwise_resp::{Slot, SlotSet};

use crate::{Outcome, Reason};

pub const NAME: &str = "manifest.json";

/// Raised only by a change that an older reader would get wrong. Readers pass over fields that they do not know.
pub const VERSION: u32 = 1;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub version: u32,
    /// The files have every write that was acknowledged before.
    pub start_time: Timestamp,
    pub end_time: Timestamp,
    pub files: Vec<File>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct File {
    /// In the manifest's folder.
    pub name: String,
    /// The first and last slot of each range. Outside cluster mode the one file has them all.
    pub slots: Vec<[u16; 2]>,
    pub bytes: u64,
    pub sha256: String,
    pub keys: u64,
    /// The member that it was taken from.
    pub source: String,
}

pub fn ranges(slots: &SlotSet) -> Vec<[u16; 2]> {
    slots.ranges().map(|range| [range.start().number(), range.end().number()]).collect()
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Outcome<Manifest> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let damaged = |error| Reason::BackupDamaged.because(format_args!("{NAME} cannot be read: {error}"));
        let Versioned { version } = serde_json::from_slice(text).map_err(damaged)?;
        if version != VERSION {
            let message = format!("{NAME} has version {version}, and this operator reads only {VERSION}");
            return Err(Reason::UnsupportedData.because(message));
        }
        let manifest: Manifest = serde_json::from_slice(text).map_err(damaged)?;
        if !manifest.has_each_slot_once() {
            return Err(Reason::BackupDamaged.because(format_args!("the files in {NAME} do not have each slot once")));
        }
        Ok(manifest)
    }

    fn has_each_slot_once(&self) -> bool {
        let mut seen = SlotSet::new();
        let mut slots = self.files.iter().flat_map(|file| &file.slots).flat_map(|&[first, last]| first..=last);
        slots.all(|number| Slot::new(number).is_some_and(|slot| seen.insert(slot))) && seen.len() == Slot::COUNT
    }

    pub fn to_json(&self) -> Vec<u8> {
        serde_json::to_vec_pretty(self).expect("it is plain data")
    }
}
