//! The meeting point of the bus thread and the command thread.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::{Cluster, Progress};

/// Nobody does I/O under these locks, and an ordinary turn of the command loop never waits for the protocol's. A
/// simulator uses the same type from one thread.
pub struct Shared {
    cluster: Mutex<Cluster>,
    progress: Mutex<Progress>,
    news: AtomicBool,
}

impl Shared {
    pub fn new(cluster: Cluster) -> Shared {
        Shared { cluster: Mutex::new(cluster), progress: Mutex::default(), news: AtomicBool::new(true) }
    }

    /// The protocol, up to date with the latest report.
    pub fn lock(&self) -> ClusterGuard<'_> {
        let mut cluster = self.cluster.lock().expect("the other thread panicked in the middle of a change");
        cluster.set_progress(*self.progress.lock().unwrap_or_else(PoisonError::into_inner));
        ClusterGuard { cluster, news: &self.news }
    }

    pub fn report(&self, progress: Progress) {
        *self.progress.lock().unwrap_or_else(PoisonError::into_inner) = progress;
    }

    /// Whether a new view or a publication waits for the command thread.
    #[inline]
    pub fn has_news(&self) -> bool {
        self.news.load(Ordering::Acquire)
    }
}

pub struct ClusterGuard<'a> {
    cluster: MutexGuard<'a, Cluster>,
    news: &'a AtomicBool,
}

impl Deref for ClusterGuard<'_> {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for ClusterGuard<'_> {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

impl Drop for ClusterGuard<'_> {
    fn drop(&mut self) {
        self.news.store(self.cluster.has_news(), Ordering::Release);
    }
}
