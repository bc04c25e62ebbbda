//! The requests for `/metrics` that wait for the command thread's next tick.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use slotwise_server::{Census, metrics_page};
use tokio::sync::oneshot;

/// Longer than the longest time between ticks, and well within Prometheus's own timeout.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct Scrapes(Arc<Mutex<Vec<oneshot::Sender<Arc<Census>>>>>);

impl Scrapes {
    pub async fn page(self) -> String {
        let (sender, receiver) = oneshot::channel();
        {
            let mut waiting = self.waiting();
            // Those that gave up would pile up for as long as the command thread is busy.
            waiting.retain(|sender| !sender.is_closed());
            waiting.push(sender);
        }
        let census = tokio::time::timeout(PATIENCE, receiver).await.ok().and_then(Result::ok);
        metrics_page(census.as_deref())
    }

    pub fn are_waiting(&self) -> bool {
        !self.waiting().is_empty()
    }

    pub fn answer(&self, census: Census) {
        let (census, waiting) = (Arc::new(census), std::mem::take(&mut *self.waiting()));
        waiting.into_iter().for_each(|sender| _ = sender.send(Arc::clone(&census)));
    }

    fn waiting(&self) -> MutexGuard<'_, Vec<oneshot::Sender<Arc<Census>>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
