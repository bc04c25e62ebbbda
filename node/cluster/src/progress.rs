//! What the command thread tells the protocol about its data.

use crate::id::NAME_LEN;
use crate::{ShardId, Timestamp};

/// Reported once a turn of the command loop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Counts the loop's turns. While it stands still, the command thread is busy or stuck.
    pub turns: u64,
    /// False until the files are loaded, and during a full sync's load.
    pub loaded: bool,
    pub has_keys: bool,
    /// The shard that this node holds a complete copy of, however old.
    pub copy_of: Option<ShardId>,
    pub offset: u64,
    pub history: History,
    pub link: PrimaryLink,
    /// The pause that is in force: `offset` will not move while it lasts.
    pub paused: Option<PauseId>,
}

/// The replication ids that an offset counts in: the current one, and the one before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History(pub [Option<[u8; NAME_LEN]>; 2]);

impl History {
    /// Offsets can be compared only between histories that meet.
    pub(crate) fn meets(&self, other: &History) -> bool {
        self.0.iter().any(|id| id.is_some() && other.0.contains(id))
    }
}

/// A replica's replication link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PrimaryLink {
    /// It has not been up in this process: whatever data there is came from a file.
    #[default]
    Never,
    Up,
    DownSince(Timestamp),
}

/// Tells one pause of writes from the next, so that a late report about the last one is not taken for this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PauseId(pub(crate) u64);
