//! Writes that must not be lost: all that are acknowledged, outside the windows that the manual lists.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use slotwise_resp::Value;

use super::Fleet;
use super::chaos::MOVABLE_SLOTS;
use crate::{ClusterClient, World, millis};

/// In fair weather, a write has reached the replicas and the files this long after its reply.
const LAG: Duration = millis(100);

#[derive(Clone, Default)]
pub struct Ledger {
    /// Keys, and when each was acknowledged.
    entries: Rc<RefCell<Vec<(String, Duration)>>>,
    is_suspended: Rc<Cell<bool>>,
}

impl Ledger {
    /// Sets new keys for ever, in the slots that move and in as many that stay.
    pub async fn write(self, fleet: Fleet) {
        let (world, mut random) = (&fleet.world, fleet.world.random());
        let mut client = ClusterClient::new(world, World::OUTSIDE);
        for number in 0u64.. {
            let key = format!("{{{}}}entry{number}", random.usize(..2 * MOVABLE_SLOTS));
            let seed = fleet.machines[random.usize(..fleet.machines.len())].address();
            if client.call(seed, &format!("SET {key} kept")).await.is_ok() && !self.is_suspended.get() {
                self.entries.borrow_mut().push((key, world.now()));
            }
            world.sleep(world.random_span(1..150)).await;
        }
    }

    /// A fault has struck that may lose the latest writes, and those to come until [`Ledger::resume`].
    pub fn suspend(&self, now: Duration) {
        self.entries.borrow_mut().retain(|(_, acknowledged)| *acknowledged + LAG < now);
        self.is_suspended.set(true);
    }

    pub fn resume(&self) {
        self.is_suspended.set(false);
    }

    /// Gives how many writes it found.
    pub async fn check(&self, fleet: &Fleet) -> usize {
        let (entries, mut client) = (self.entries.take(), ClusterClient::new(&fleet.world, World::OUTSIDE));
        for (key, acknowledged) in &entries {
            let value = client.call(fleet.machines[0].address(), &format!("GET {key}")).await;
            assert_eq!(value, Ok(Value::bulk("kept")), "{key} was acknowledged at {acknowledged:?}");
        }
        entries.len()
    }
}
