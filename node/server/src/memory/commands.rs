//! MEMORY.

use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_resp::Reply;

use super::report::Report;
use crate::Server;
use crate::dispatch::{Handler, Request};

pub const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "memory|usage" -3 => usage, [READONLY], "key [SAMPLES count]", "Counts the bytes that a key and its value take.",
        keys [at(2): RO];
    "memory|stats" 2 => stats, [], "", "Shows where the memory goes.",
        tips ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
    "memory|doctor" 2 => doctor, [], "", "Points out memory that is being wasted.",
        tips ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
    "memory|malloc-stats" 2 => malloc_stats, [], "", "Shows what the allocators hold.",
        tips ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
    "memory|purge" 2 => purge, [], "", "Returns free memory to the system now.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
};

fn usage(server: &mut Server, request: &mut Request) -> Outcome {
    // Values know their exact size, so there is nothing to sample.
    let mut options = request.options(3);
    while !options.rest().is_empty() {
        if !options.take("SAMPLES") || options.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    let client = &server.clients[request.client];
    match server.keyspace.db(client.db, server.access_for(client)).peek(request.arg(2)) {
        Some(item) => request.reply.count(item.memory_bytes()),
        None => request.reply.null(),
    }
    Ok(())
}

/// A map whose length is known at its end.
struct Fields<'a> {
    reply: &'a mut Reply,
    len: usize,
}

impl Fields<'_> {
    fn name(&mut self, name: &str) -> &mut Reply {
        self.len += 1;
        self.reply.bulk(name);
        self.reply
    }

    fn number(&mut self, name: &str, number: u64) {
        self.name(name).integer(number as i64);
    }
}

fn stats(server: &mut Server, request: &mut Request) -> Outcome {
    let (report, keys) = (Report::of(server), server.keyspace.len() as u64);
    let map = request.reply.defer();
    let mut fields = Fields { reply: request.reply, len: 0 };
    fields.number("peak.allocated", report.measured.peak_bytes);
    fields.number("total.allocated", report.measured.used_bytes);
    fields.number("startup.allocated", report.startup_bytes);
    fields.number("replication.backlog", report.backlog_bytes);
    fields.number("clients.slaves", report.replica_bytes);
    fields.number("clients.normal", report.client_bytes);
    fields.number("aof.buffer", server.persistence.aof_buffer_bytes() as u64);
    fields.number("lua.caches", server.scripting.bytes() as u64);
    for db in (0..server.keyspace.database_count()).filter(|&db| server.keyspace.database_stats(db, 0).keys > 0) {
        let reply = fields.name(&format!("db.{db}"));
        reply.map(2);
        reply.bulk("overhead.hashtable.main");
        reply.count(server.keyspace.database_memory(db).table_bytes);
        // Deadlines lie in the entries, and have no table.
        reply.bulk("overhead.hashtable.expires");
        reply.count(0);
    }
    fields.number("overhead.total", report.overhead_bytes);
    fields.number("keys.count", keys);
    fields.number("keys.bytes-per-key", report.bytes_since_startup().checked_div(keys).unwrap_or(0));
    fields.number("dataset.bytes", report.dataset_bytes);
    fields.name("dataset.percentage").double(report.dataset_percent());
    fields.name("peak.percentage").double(report.peak_percent());
    fields.number("allocator.allocated", report.measured.allocator.allocated_bytes);
    fields.number("allocator.active", report.measured.allocator.active_bytes);
    fields.number("allocator.resident", report.measured.allocator.resident_bytes);
    for (ratio_name, bytes_name, excess) in [
        ("allocator-fragmentation.ratio", "allocator-fragmentation.bytes", report.allocator_fragmentation()),
        ("allocator-rss.ratio", "allocator-rss.bytes", report.allocator_rss()),
        ("rss-overhead.ratio", "rss-overhead.bytes", report.rss_overhead()),
        ("fragmentation", "fragmentation.bytes", report.fragmentation()),
    ] {
        fields.name(ratio_name).double(excess.ratio());
        fields.name(bytes_name).integer(excess.bytes());
    }
    fields.reply.finish_map(map, fields.len);
    Ok(())
}

fn doctor(server: &mut Server, request: &mut Request) -> Outcome {
    const NOTABLE_BYTES: i64 = 16 << 20;

    let report = Report::of(server);
    let used_bytes = report.measured.used_bytes as i64;
    let findings = [
        (
            report.measured.peak_bytes as i64 - used_bytes,
            "more were in use at the peak. Size the node's memory limit for that, or set maxmemory.",
        ),
        (
            report.allocator_fragmentation().bytes(),
            "are free room in pages that are in use. Keys and small strings are being compacted; the room between \
             other values is used again by new ones.",
        ),
        (report.allocator_rss().bytes(), "are free, and not yet returned to the system. MEMORY PURGE returns them."),
        (
            report.client_bytes as i64,
            "are in clients' buffers. CLIENT LIST shows whose; maxmemory-clients bounds them.",
        ),
        (report.measured.uncounted_bytes as i64, "are waiting for the disk or for replicas, which are not keeping up."),
    ];
    let notable = findings.into_iter().filter(|&(bytes, _)| bytes > NOTABLE_BYTES.max(used_bytes / 4));
    let text: String = notable.map(|(bytes, finding)| format!("{} MiB {finding}\n", bytes >> 20)).collect();
    request
        .reply
        .verbatim(b"txt", if text.is_empty() { "No notable amount of memory is being wasted.\n" } else { &text });
    Ok(())
}

fn malloc_stats(server: &mut Server, request: &mut Request) -> Outcome {
    let (global, store) = (server.host.process.allocator_usage(), server.keyspace.memory());
    let text = format!(
        "{}: {} bytes allocated, {} active, {} resident\nkeyspace pages: {} bytes allocated, {} active\n",
        server.host.process.identity().allocator,
        global.allocated_bytes,
        global.active_bytes,
        global.resident_bytes,
        store.paged_bytes,
        store.page_bytes,
    );
    request.reply.verbatim(b"txt", text);
    Ok(())
}

fn purge(server: &mut Server, request: &mut Request) -> Outcome {
    server.keyspace.release_spare_pages();
    server.host.process.release_free_memory();
    request.ok()
}
