//! A primary's record of how far one replica has come, and of when it has fallen too far behind.

use crate::ReplOffset;

/// `client-output-buffer-limit replica`. Zero is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct LagLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_ms: u64,
}

#[derive(Clone, Debug)]
pub struct Follower {
    sent: ReplOffset,
    acknowledged: Option<ReplOffset>,
    synced_to_disk: Option<ReplOffset>,
    heard_at_ms: u64,
    /// What piled up during its sync is no fault of the replica's. Dropping it for that would start another sync, and
    /// so on for ever.
    catching_up: bool,
    /// The largest single write that is still to be sent: where it ends, and its size.
    largest_write: (ReplOffset, u64),
    over_soft_limit_since_ms: Option<u64>,
}

impl Follower {
    /// A replica that needs the stream from `offset` on.
    pub fn new(offset: ReplOffset, now_ms: u64) -> Self {
        Self {
            sent: offset,
            acknowledged: None,
            synced_to_disk: None,
            heard_at_ms: now_ms,
            catching_up: true,
            largest_write: (offset, 0),
            over_soft_limit_since_ms: None,
        }
    }

    /// Holds the replica to its limit from now on.
    pub fn end_grace(&mut self) {
        self.catching_up = false;
    }

    pub fn sent(&self) -> ReplOffset {
        self.sent
    }

    /// What the replica has applied. `None` until it has loaded its snapshot.
    pub fn acknowledged(&self) -> Option<ReplOffset> {
        self.acknowledged
    }

    /// What the replica has in its AOF, synced.
    pub fn synced_to_disk(&self) -> Option<ReplOffset> {
        self.synced_to_disk
    }

    pub fn is_catching_up(&self) -> bool {
        self.catching_up
    }

    pub fn silent_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.heard_at_ms)
    }

    /// One burst of writes, of `bytes`, took the stream to `end`.
    pub fn handle_write(&mut self, bytes: u64, end: ReplOffset) {
        if bytes >= self.largest_unsent_bytes() {
            self.largest_write = (end, bytes);
        }
    }

    /// The socket took `bytes` more of a stream that has reached `end`.
    pub fn handle_sent(&mut self, bytes: usize, end: ReplOffset) {
        self.sent += bytes;
        // Until its first acknowledgement it is loading, and what it has been sent says nothing of its pace.
        self.catching_up &= self.sent < end || self.acknowledged.is_none();
    }

    /// A replica can't have what it was never sent, and `WAIT` must not believe one that says so.
    pub fn handle_ack(&mut self, applied: ReplOffset, synced_to_disk: Option<ReplOffset>, now_ms: u64) {
        self.acknowledged = self.acknowledged.max(Some(applied.min(self.sent)));
        self.synced_to_disk = self.synced_to_disk.max(synced_to_disk.map(|offset| offset.min(self.sent)));
        self.handle_sign_of_life(now_ms);
    }

    pub fn handle_sign_of_life(&mut self, now_ms: u64) {
        self.heard_at_ms = now_ms;
    }

    /// Whether to give the replica up. One write does not count, however large: no replica could be quick enough for
    /// a value that is over the limit by itself.
    pub fn is_over_limit(&mut self, limit: LagLimit, end: ReplOffset, now_ms: u64) -> bool {
        let lag = end.bytes_since(self.sent).saturating_sub(self.largest_unsent_bytes());
        let exceeds = |bytes| !self.catching_up && bytes != 0 && lag >= bytes;
        self.over_soft_limit_since_ms =
            exceeds(limit.soft_bytes).then(|| self.over_soft_limit_since_ms.unwrap_or(now_ms));
        exceeds(limit.hard_bytes)
            || self.over_soft_limit_since_ms.is_some_and(|since| now_ms.saturating_sub(since) > limit.soft_ms)
    }

    fn largest_unsent_bytes(&self) -> u64 {
        let (end, bytes) = self.largest_write;
        bytes.min(end.bytes_since(self.sent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: LagLimit = LagLimit { hard_bytes: 200, soft_bytes: 100, soft_ms: 1000 };

    fn caught_up() -> Follower {
        let mut follower = Follower::new(ReplOffset::ZERO, 0);
        follower.end_grace();
        follower
    }

    #[test]
    fn limit_applies_only_once_the_replica_has_loaded_and_caught_up() {
        let mut follower = Follower::new(ReplOffset::ZERO, 0);
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(5000), 0));
        follower.handle_sent(1000, ReplOffset(1000));
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(5000), 0));
        follower.handle_ack(ReplOffset::ZERO, None, 0);
        follower.handle_sent(4000, ReplOffset(5000));
        assert!(follower.is_over_limit(LIMIT, ReplOffset(5200), 0));
    }

    #[test]
    fn one_value_over_the_limit_does_not_drop_the_replica() {
        let mut follower = caught_up();
        follower.handle_write(300, ReplOffset(300));
        follower.handle_write(10, ReplOffset(310));
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(310), 0));
        follower.handle_write(300, ReplOffset(610));
        assert!(follower.is_over_limit(LIMIT, ReplOffset(610), 0));
    }

    #[test]
    fn soft_limit_drops_a_replica_that_stays_over_it() {
        let mut follower = caught_up();
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(150), 0));
        follower.handle_sent(100, ReplOffset(150));
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(150), 900));
        assert!(!follower.is_over_limit(LIMIT, ReplOffset(250), 1500));
        assert!(follower.is_over_limit(LIMIT, ReplOffset(250), 2501));
    }

    #[test]
    fn acknowledgement_counts_only_for_what_was_sent() {
        let mut follower = caught_up();
        follower.handle_sent(10, ReplOffset(50));
        follower.handle_ack(ReplOffset(999), Some(ReplOffset(999)), 0);
        assert_eq!((follower.acknowledged(), follower.synced_to_disk()), (Some(ReplOffset(10)), Some(ReplOffset(10))));
    }
}
