//! The fields that make series with labels: the node itself, its databases, its primary, its replicas, and the
//! primaries that a sentinel watches.

use std::collections::BTreeMap;

use slotwise_telemetry::{Family, Labels, Page};

use super::Fields;
use super::fields::number;

const INSTANCE: Family = Family::gauge("redis_instance_info", "Always 1, with the node's identity as labels.");
const INSTANCE_LABELS: [&str; 9] = [
    "role",
    "redis_version",
    "redis_mode",
    "os",
    "maxmemory_policy",
    "tcp_port",
    "run_id",
    "process_id",
    "master_replid",
];

const KEYS: Family = Family::gauge("redis_db_keys", "Keys in a database.");
const EXPIRING: Family = Family::gauge("redis_db_keys_expiring", "Keys in a database that have an expiry time.");
const MEAN_TTL: Family = Family::gauge("redis_db_avg_ttl_seconds", "The mean time until those keys expire.");

const REPLICA: Family = Family::gauge("redis_slave_info", "Always 1 on a replica, with its primary as labels.");
const LINK: [(&str, Family); 4] = [
    ("master_link_status", Family::gauge("redis_master_link_up", "Whether the primary's stream is being followed.")),
    ("master_sync_in_progress", Family::gauge("redis_master_sync_in_progress", "Whether a full sync is under way.")),
    ("master_last_io_seconds_ago", Family::gauge("redis_master_last_io_seconds_ago", "The primary's silence.")),
    ("slave_repl_offset", Family::gauge("redis_slave_repl_offset", "How far the primary's stream is applied.")),
];

const OFFSET: Family = Family::gauge("redis_connected_slave_offset_bytes", "The offset that a replica acknowledged.");
const LAG: Family = Family::gauge("redis_connected_slave_lag_seconds", "Time since a replica's last acknowledgement.");

const WATCHED_STATUS: Family = Family::gauge("redis_sentinel_master_status", "Whether a watched primary is up.");
const WATCHED_REPLICAS: Family = Family::gauge("redis_sentinel_master_slaves", "The known replicas of a primary.");
const WATCHERS: Family = Family::gauge("redis_sentinel_master_sentinels", "The known sentinels of a primary.");

pub fn write(fields: &Fields, page: &mut Page) {
    let text = |field: &str| fields.get(field).copied().unwrap_or_default();
    let mut sample = |family: &Family, labels: &Labels, text: &str, unit: f64| {
        number(text).into_iter().for_each(|value| page.sample(family, labels, value / unit));
    };
    sample(&INSTANCE, &INSTANCE_LABELS.map(|label| (label, text(label))), "1", 1.0);

    if fields.contains_key("master_host") {
        let primary = ["master_host", "master_port"].map(|label| (label, text(label)));
        sample(&REPLICA, &[primary[0], primary[1], ("read_only", text("slave_read_only"))], "1", 1.0);
        LINK.iter().for_each(|(field, family)| sample(family, &primary, text(field), 1.0));
    }

    // INFO leaves out an empty database, but a sum over nodes should be 0 and not absent.
    let mut databases: BTreeMap<_, _> = records(fields, "db", ["keys=", ",expires=", ",avg_ttl="]).collect();
    if fields.contains_key("role") {
        databases.entry("db0").or_insert(["0"; 3]);
    }
    for (db, [keys, expiring, mean_ttl_ms]) in databases {
        sample(&KEYS, &[("db", db)], keys, 1.0);
        sample(&EXPIRING, &[("db", db)], expiring, 1.0);
        sample(&MEAN_TTL, &[("db", db)], mean_ttl_ms, 1000.0);
    }

    // Replicas name their own addresses, so two may give the same, and a series must not come twice.
    let replicas = records(fields, "slave", ["ip=", ",port=", ",state=", ",offset=", ",lag="]);
    let replicas: BTreeMap<_, _> =
        replicas.map(|(_, [ip, port, state, rest @ ..])| ([ip, port, state], rest)).collect();
    for ([ip, port, state], [offset, lag]) in replicas {
        let labels = [("slave_ip", ip), ("slave_port", port), ("slave_state", state)];
        sample(&OFFSET, &labels, offset, 1.0);
        sample(&LAG, &labels, lag, 1.0);
    }

    let watched = records(fields, "master", ["name=", ",status=", ",address=", ",slaves=", ",sentinels="]);
    for (_, [name, status, address, replicas, sentinels]) in watched {
        let labels = [("master_name", name), ("master_address", address), ("master_status", status)];
        sample(&WATCHED_STATUS, &labels, status, 1.0);
        sample(&WATCHED_REPLICAS, &labels[..2], replicas, 1.0);
        sample(&WATCHERS, &labels[..2], sentinels, 1.0);
    }
}

/// The fields named `prefix` and a number, each cut at `marks`. It cuts from the right, because the first part is the
/// one that a client can choose, and so may hold marks of its own.
fn records<'a, const N: usize>(
    fields: &Fields<'a>,
    prefix: &'static str,
    marks: [&'static str; N],
) -> impl Iterator<Item = (&'a str, [&'a str; N])> {
    fields.iter().filter_map(move |(&field, &(mut rest))| {
        field.strip_prefix(prefix)?.parse::<u32>().ok()?;
        let mut parts = [""; N];
        for index in (1..N).rev() {
            (rest, parts[index]) = rest.rsplit_once(marks[index])?;
        }
        parts[0] = rest.strip_prefix(marks[0])?;
        Some((field, parts))
    })
}
