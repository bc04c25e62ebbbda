//! Where the memory goes, and the fields of INFO that say so.

use super::gauge::{self, Measurement};
use crate::Server;
use crate::info::{Info, Section};

pub struct Report {
    pub measured: Measurement,
    pub resident_bytes: u64,
    pub startup_bytes: u64,
    pub client_bytes: u64,
    pub backlog_bytes: u64,
    /// What replicas have yet to be sent, beyond the backlog.
    pub replica_bytes: u64,
    /// Everything but keys and values.
    pub overhead_bytes: u64,
    pub dataset_bytes: u64,
}

/// One measure of memory against a smaller one.
#[derive(Clone, Copy)]
pub struct Excess(u64, u64);

impl Excess {
    pub fn ratio(self) -> f64 {
        self.0 as f64 / self.1.max(1) as f64
    }

    pub fn bytes(self) -> i64 {
        self.0 as i64 - self.1 as i64
    }
}

impl Report {
    pub fn of(server: &Server) -> Self {
        let measured = gauge::measure(server);
        let dataset_bytes = measured.keyspace.data_bytes as u64;
        let replica_bytes = server.replication.lag_memory_bytes(&server.config) as u64;
        Self {
            backlog_bytes: server.replication.memory_bytes() as u64 - replica_bytes,
            replica_bytes,
            resident_bytes: server.host.process.resident_bytes(),
            startup_bytes: server.memory.startup_bytes,
            client_bytes: server.clients.memory_bytes() as u64,
            overhead_bytes: measured.used_bytes.saturating_sub(dataset_bytes),
            dataset_bytes,
            measured,
        }
    }

    pub fn bytes_since_startup(&self) -> u64 {
        self.measured.used_bytes.saturating_sub(self.startup_bytes).max(self.dataset_bytes)
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * Excess(self.dataset_bytes, self.bytes_since_startup()).ratio()
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * Excess(self.measured.used_bytes, self.measured.peak_bytes).ratio()
    }

    /// Free room in pages that are in use.
    pub fn allocator_fragmentation(&self) -> Excess {
        Excess(self.measured.allocator.active_bytes, self.measured.allocator.allocated_bytes)
    }

    /// Pages that the allocator holds and does not use.
    pub fn allocator_rss(&self) -> Excess {
        Excess(self.measured.allocator.resident_bytes, self.measured.allocator.active_bytes)
    }

    /// Code, stacks, and whatever else is not the allocator's.
    pub fn rss_overhead(&self) -> Excess {
        Excess(self.resident_bytes, self.measured.allocator.resident_bytes)
    }

    pub fn fragmentation(&self) -> Excess {
        Excess(self.resident_bytes, self.measured.used_bytes)
    }
}

pub fn info(server: &Server, section: Section, info: &mut Info) {
    match section {
        Section::Memory => describe_memory(server, info),
        Section::Stats => describe_stats(server, info),
        _ => {}
    }
}

fn describe_memory(server: &Server, info: &mut Info) {
    let (report, identity) = (Report::of(server), server.host.process.identity());
    let Measurement { allocator, keyspace, used_bytes, peak_bytes, uncounted_bytes } = report.measured;
    info.bytes("used_memory", used_bytes);
    info.bytes("used_memory_rss", report.resident_bytes);
    info.bytes("used_memory_peak", peak_bytes);
    info.field("used_memory_peak_perc", format_args!("{:.2}%", report.peak_percent()));
    info.field("used_memory_overhead", report.overhead_bytes);
    info.field("used_memory_startup", report.startup_bytes);
    info.field("used_memory_dataset", report.dataset_bytes);
    info.field("used_memory_dataset_perc", format_args!("{:.2}%", report.dataset_percent()));
    info.field("allocator_allocated", allocator.allocated_bytes);
    info.field("allocator_active", allocator.active_bytes);
    info.field("allocator_resident", allocator.resident_bytes);
    info.bytes("total_system_memory", identity.system_memory_bytes);
    info.bytes("maxmemory", server.config.maxmemory);
    info.field("maxmemory_policy", server.config.maxmemory_policy);
    for (name, excess) in [
        ("allocator_frag", report.allocator_fragmentation()),
        ("allocator_rss", report.allocator_rss()),
        ("rss_overhead", report.rss_overhead()),
        ("mem_fragmentation", report.fragmentation()),
    ] {
        info.field(format_args!("{name}_ratio"), format_args!("{:.2}", excess.ratio()));
        info.field(format_args!("{name}_bytes"), excess.bytes());
    }
    info.field("mem_not_counted_for_evict", uncounted_bytes);
    info.field("mem_replication_backlog", report.backlog_bytes);
    info.field("mem_total_replication_buffers", report.backlog_bytes + report.replica_bytes);
    info.field("mem_clients_slaves", report.replica_bytes);
    info.field("mem_clients_normal", report.client_bytes);
    info.field("mem_aof_buffer", server.persistence.aof_buffer_bytes());
    info.field("mem_keyspace_tables", keyspace.table_bytes);
    info.field("mem_allocator", &identity.allocator);
    info.flag("active_defrag_running", server.keyspace.is_compacting() || server.memory.upkeep.repacking.is_running());
    info.field("lazyfree_pending_objects", server.memory.freeing.pending_objects());
    info.field("lazyfreed_objects", server.memory.freeing.freed_objects());
}

fn describe_stats(server: &Server, info: &mut Info) {
    let (stats, upkeep, limit) = (server.keyspace.stats(), &server.memory.upkeep, &server.memory.limit);
    info.field("expired_keys", stats.expired_keys);
    info.field("expired_stale_perc", format_args!("{:.2}", 100.0 * upkeep.stale_share));
    info.field("expire_cycle_cpu_milliseconds", upkeep.expiry.time_spent.as_millis());
    info.field("evicted_keys", stats.evicted_keys);
    info.field("total_eviction_exceeded_time", limit.total_time_exceeded(server.time.now).as_millis());
    info.field("current_eviction_exceeded_time", limit.current_time_exceeded(server.time.now).as_millis());
    info.field("keyspace_hits", stats.hits);
    info.field("keyspace_misses", stats.misses);
    info.field("total_active_defrag_time", upkeep.compaction.time_spent.as_millis());
}
