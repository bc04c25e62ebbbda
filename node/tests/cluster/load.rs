//! A client that writes in the background, and remembers what was acknowledged.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use slotwise_testkit::{Cluster, Value, command, until};

pub struct Load {
    prefix: &'static str,
    written: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    /// Gives the error replies that it met.
    thread: JoinHandle<Vec<String>>,
}

impl Load {
    /// Sets `{prefix}0`, `{prefix}1` and so on, each until it is acknowledged.
    pub fn start(cluster: &Cluster, prefix: &'static str) -> Load {
        let (mut client, written, stop) =
            (cluster.client(), Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let (count, stopped) = (Arc::clone(&written), Arc::clone(&stop));
        let thread = thread::spawn(move || {
            let mut errors = Vec::new();
            // The second condition ends the thread of a test that has failed.
            while !stopped.load(Ordering::Relaxed) && Arc::strong_count(&stopped) > 1 {
                let number = count.load(Ordering::Relaxed);
                match client.try_call(command!["SET", format!("{prefix}{number}"), number]) {
                    Ok(Value::Error(error)) => errors.push(error),
                    Ok(_) => count.store(number + 1, Ordering::Relaxed),
                    Err(_) => thread::yield_now(),
                }
            }
            errors
        });
        let load = Load { prefix, written, stop, thread };
        load.wait_for_more();
        load
    }

    pub fn wait_for_more(&self) {
        let goal = self.written.load(Ordering::Relaxed) + 200;
        until("more writes", || self.written.load(Ordering::Relaxed) >= goal);
    }

    /// Checks that every acknowledged write is there, and gives the error replies.
    #[track_caller]
    pub fn finish(self, cluster: &Cluster) -> Vec<String> {
        self.wait_for_more();
        self.stop.store(true, Ordering::Relaxed);
        let errors = self.thread.join().expect("the writer ends");
        let mut client = cluster.client();
        for number in 0..self.written.load(Ordering::Relaxed) {
            let key = format!("{}{number}", self.prefix);
            assert_eq!(client.call(command!["EXISTS", key.as_str()]), Value::Integer(1), "{key} was acknowledged");
        }
        errors
    }
}
