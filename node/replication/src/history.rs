//! Which streams a node's data descends from, and so which replicas can continue from it.

use crate::{Backlog, Position, ReplId, ReplOffset};

/// The stream that a node is on, and the one that this branched from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    id: ReplId,
    branch_point: Option<Position>,
}

/// Why a replica needs a full sync.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoContinuation {
    #[error("Replication ID mismatch: the replica asked for {0}, which is not part of this node's history")]
    UnknownStream(ReplId),
    #[error("the replica is at offset {asked}, past offset {shared}, where this node's history leaves its own")]
    Diverged { asked: ReplOffset, shared: ReplOffset },
    #[error("lack of backlog: offset {0} is no longer in it")]
    Trimmed(ReplOffset),
}

impl History {
    pub fn new(id: ReplId) -> Self {
        Self { id, branch_point: None }
    }

    pub fn id(&self) -> ReplId {
        self.id
    }

    /// The last state that this stream has in common with the one before it.
    pub fn branch_point(&self) -> Option<Position> {
        self.branch_point
    }

    /// Goes on under a new name from `offset`. The old stream may have gone further elsewhere, and keeping its name
    /// would give two different states the same position.
    pub fn branch(&mut self, id: ReplId, offset: ReplOffset) {
        self.branch_point = Some(Position { id: self.id, offset });
        self.id = id;
    }

    /// Whether a node that has reached `end` has been in the state `position`.
    pub fn check_ancestor(&self, position: Position, end: ReplOffset) -> Result<(), NoContinuation> {
        let shared = match self.branch_point {
            _ if position.id == self.id => end,
            Some(point) if position.id == point.id => point.offset,
            _ => return Err(NoContinuation::UnknownStream(position.id)),
        };
        if position.offset > shared { Err(NoContinuation::Diverged { asked: position.offset, shared }) } else { Ok(()) }
    }

    /// Whether `backlog` can bring a replica at `position` up to date.
    pub fn check_continuation(&self, position: Position, backlog: &Backlog) -> Result<(), NoContinuation> {
        self.check_ancestor(position, backlog.end())?;
        if position.offset < backlog.start() { Err(NoContinuation::Trimmed(position.offset)) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn promoted_replica_continues_its_siblings_only_up_to_the_branch() {
        let mut rng = fastrand::Rng::with_seed(1);
        let [old, new, stranger] = std::array::from_fn(|_| ReplId::random(&mut rng));
        let (mut history, mut backlog) = (History::new(old), Backlog::new(ReplOffset(50)));
        backlog.append(&[0; 50]);
        history.branch(new, backlog.end());
        backlog.append(&[0; 50]);
        let check = |id, offset| history.check_continuation(Position { id, offset: ReplOffset(offset) }, &backlog);

        for (id, offset) in [(old, 50), (old, 100), (new, 100), (new, 150)] {
            assert_eq!(check(id, offset), Ok(()));
        }
        assert!(matches!(check(old, 101), Err(NoContinuation::Diverged { .. })));
        assert!(matches!(check(new, 151), Err(NoContinuation::Diverged { .. })));
        assert!(matches!(check(old, 49), Err(NoContinuation::Trimmed(_))));
        assert!(matches!(check(stranger, 100), Err(NoContinuation::UnknownStream(_))));
    }
}
