//! This node's place in the replication stream, and the part of the stream that it still holds.

use fastrand::Rng;
use slotwise_replication::{Backlog, History, Position, ReplId, ReplOffset};
use slotwise_resp::encode_command;

pub struct Stream {
    history: History,
    backlog: Backlog,
    sharing: Sharing,
    /// WAITAOF measures the AOF in offsets, so they must move even when no replica listens.
    counts_for_aof: bool,
    /// The database that is selected at the end of the stream.
    db: usize,
    /// Someone may start reading here, who has not seen the last SELECT.
    must_select: bool,
    /// Where the last command starts that Redis does not know.
    own_command_at: Option<ReplOffset>,
}

/// Who else may know the stream's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sharing {
    /// Nobody can continue from this node, so it keeps no backlog.
    Private,
    /// Others know the id that it branched from, and not yet the new one.
    Branched,
    Shared,
}

impl Default for Stream {
    fn default() -> Self {
        Self {
            history: History::new(ReplId::NONE),
            backlog: Backlog::new(ReplOffset::ZERO),
            sharing: Sharing::Private,
            counts_for_aof: false,
            db: 0,
            must_select: true,
            own_command_at: None,
        }
    }
}

impl Stream {
    pub fn history(&self) -> History {
        self.history
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    #[inline]
    pub fn offset(&self) -> ReplOffset {
        self.backlog.end()
    }

    pub fn db(&self) -> usize {
        self.db
    }

    /// `None` where it would mean nothing to any other node.
    pub fn position(&self) -> Option<Position> {
        self.has_backlog().then(|| Position { id: self.history.id(), offset: self.offset() })
    }

    #[inline]
    pub fn has_backlog(&self) -> bool {
        self.sharing != Sharing::Private
    }

    #[inline]
    pub fn is_counting(&self) -> bool {
        self.has_backlog() || self.counts_for_aof
    }

    pub fn count_for_aof(&mut self, counts: bool) {
        self.counts_for_aof = counts;
    }

    /// Adds this node's own commands.
    #[inline]
    pub fn write(&mut self, db: Option<usize>, commands: &[u8]) {
        if !self.has_backlog() {
            return self.backlog.skip(commands.len());
        }
        if let Some(db) = db.filter(|&db| self.must_select || db != self.db) {
            self.select(db);
        }
        self.backlog.append(commands);
    }

    /// Adds a command that is for the replicas alone.
    pub fn write_words(&mut self, words: &[&[u8]]) {
        let mut command = Vec::new();
        encode_command(&mut command, words);
        self.write(None, &command);
    }

    /// Adds the primary's commands, after which `db` is selected.
    #[inline]
    pub fn relay(&mut self, commands: &[u8], db: usize) {
        self.backlog.append(commands);
        self.db = db;
    }

    pub fn mark_own_command(&mut self) {
        self.own_command_at = Some(self.offset());
    }

    /// Whether Redis knows every command from here on.
    pub fn is_plain_from(&self, offset: ReplOffset) -> bool {
        self.own_command_at < Some(offset)
    }

    pub fn trim(&mut self, keep_bytes: usize, needed: ReplOffset) {
        self.backlog.trim(keep_bytes as u64, needed);
    }

    /// A replica is about to learn the id.
    pub fn share(&mut self) {
        self.sharing = Sharing::Shared;
    }

    /// The position of a snapshot that starts now.
    pub fn mark_snapshot(&mut self) -> Position {
        self.share();
        self.must_select = true;
        Position { id: self.history.id(), offset: self.offset() }
    }

    /// For data that has been replaced by that of `position`.
    pub fn restart_at(&mut self, position: Position, db: usize) {
        (self.history, self.backlog) = (History::new(position.id), Backlog::new(position.offset));
        (self.sharing, self.db, self.own_command_at) = (Sharing::Shared, db, None);
    }

    /// For a node that starts to write on its own.
    pub fn branch(&mut self, random: &mut Rng) {
        if self.has_backlog() {
            self.history.branch(ReplId::random(random), self.offset());
            self.sharing = Sharing::Branched;
        }
        self.must_select = true;
    }

    /// Takes back a branch that has no writes and that nobody knows of: only the old id lets a primary continue.
    pub fn leave_unused_branch(&mut self) {
        if let Some(point) = self.unused_branch_point() {
            (self.history, self.sharing) = (History::new(point.id), Sharing::Shared);
        }
    }

    /// The position under the id that other nodes know it by.
    pub fn known_position(&self) -> Option<Position> {
        self.unused_branch_point().or_else(|| self.position())
    }

    fn unused_branch_point(&self) -> Option<Position> {
        self.history.branch_point().filter(|point| self.sharing == Sharing::Branched && point.offset == self.offset())
    }

    /// Goes on under the primary's id. Says whether that is a new one.
    pub fn continue_as(&mut self, id: ReplId) -> bool {
        self.share();
        let is_new = id != self.history.id();
        if is_new {
            self.history.branch(id, self.offset());
        }
        is_new
    }

    /// Takes an id that has no past.
    pub fn name(&mut self, random: &mut Rng) {
        self.history = History::new(ReplId::random(random));
    }

    /// Gives up the backlog. Writes then go uncounted, so the id must go too.
    pub fn forget(&mut self, random: &mut Rng) {
        self.name(random);
        (self.backlog, self.sharing) = (Backlog::new(self.offset()), Sharing::Private);
    }

    #[cold]
    fn select(&mut self, db: usize) {
        (self.db, self.must_select) = (db, false);
        self.write_words(&[b"SELECT", itoa::Buffer::new().format(db).as_bytes()]);
    }
}
