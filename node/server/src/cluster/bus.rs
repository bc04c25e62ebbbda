//! The part of the host that carries the cluster protocol.

use std::io;
use std::sync::Arc;

use slotwise_cluster::{Save, Shared, Timestamp};
use slotwise_config::Config;

/// Drives the protocol's links, timers, lookups and saves, apart from the command loop. The binary does that on a
/// thread; a simulator can do it between turns of the server.
pub trait Bus {
    /// The protocol's clock, which the driver reads too.
    fn now(&self) -> Timestamp;
    /// Takes nodes.conf for this process alone, and gives its content: nothing, if there is no file yet.
    fn open_nodes_conf(&mut self, config: &Config) -> io::Result<Vec<u8>>;
    /// The content of the file for [`Save::roster`]: nothing, if there is none.
    fn read_roster(&mut self) -> io::Result<Vec<u8>>;
    /// Replaces that file and then nodes.conf, and returns once that is durable.
    fn save(&mut self, save: &Save) -> io::Result<()>;
    /// Listens on `port` and starts to drive. It wakes the server's loop whenever [`Shared::has_news`].
    fn start(&mut self, config: &Config, port: u16, shared: Arc<Shared>) -> io::Result<()>;
    /// Has the driver call `handle_timeout` and poll for work, soon.
    fn wake(&mut self);
}
