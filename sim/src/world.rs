//! One run: its clock, network, chance and machines.

use std::cell::RefCell;
use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Deref, Range};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use crate::audit::Audit;
use crate::{Executor, Net, millis, seeds};

/// Derefs to its [`Executor`], for `now`, `sleep`, `spawn` and `timeout`.
#[derive(Clone)]
pub struct World {
    pub net: Net,
    executor: Executor,
    random: Rc<RefCell<Rng>>,
    pub(crate) audit: Rc<RefCell<Audit>>,
    addresses: Rc<RefCell<std::ops::RangeFrom<u32>>>,
}

impl World {
    /// Where clients and the operator are.
    pub const OUTSIDE: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

    /// Runs a scenario to its end, and gives its result. A broken rule is a panic.
    pub fn run<T: 'static>(seed: u64, scenario: impl AsyncFnOnce(World) -> T + 'static) -> T {
        let (executor, mut random) = (Executor::default(), Rng::with_seed(seed));
        let _log = seeds::log_if_replaying(&executor);
        let world = World {
            net: Net::new(&executor, random.fork()),
            executor: executor.clone(),
            random: Rc::new(RefCell::new(random)),
            audit: Rc::default(),
            addresses: Rc::new(RefCell::new(u32::from(Ipv4Addr::new(10, 0, 0, 1))..)),
        };
        world.net.plug_in(Self::OUTSIDE);
        executor.run(scenario(world))
    }

    /// A generator of the caller's own.
    pub fn random(&self) -> Rng {
        self.random.borrow_mut().fork()
    }

    pub fn random_span(&self, range_ms: Range<u64>) -> Duration {
        Duration::from_micros(self.random.borrow_mut().u64(range_ms.start * 1000..range_ms.end * 1000))
    }

    /// One that nothing has had.
    pub fn new_address(&self) -> IpAddr {
        Ipv4Addr::from(self.addresses.borrow_mut().next().unwrap_or_default()).into()
    }

    /// How many elections have been won.
    pub fn elections(&self) -> usize {
        self.audit.borrow().elections()
    }

    /// Waits until `check` passes, and panics with its last objection if it has not within `limit`.
    pub async fn until<T, E: Debug>(
        &self,
        what: &str,
        limit: Duration,
        mut check: impl AsyncFnMut() -> Result<T, E>,
    ) -> T {
        let started = self.now();
        loop {
            let waited = self.now() - started;
            match check().await {
                Ok(value) => return value,
                Err(objection) if waited > limit => panic!("waited {limit:?} for {what}: {objection:?}"),
                Err(_) => self.sleep((waited / 20).max(millis(10))).await,
            }
        }
    }
}

impl Deref for World {
    type Target = Executor;

    fn deref(&self) -> &Executor {
        &self.executor
    }
}
