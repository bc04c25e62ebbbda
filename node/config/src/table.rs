//! The table of directives: all of Redis 7.2's, with its defaults and ranges, and ours.

use std::path::PathBuf;
use std::time::Duration;

use crate::directive::{Directive, Mutability, directives};
use crate::format::{Format, Hertz, Int, Memory, Millis, Octal, Optional, Own, Seconds, Text, shape_of};
use crate::values::*;

const INT: i64 = i32::MAX as i64;
const SIZE: u64 = i64::MAX as u64;
const PORT: Int = Int(0, u16::MAX as i64);
const COUNT: Int = Int(0, i64::MAX);
const SIGNED: Int = Int(i32::MIN as i64, INT);

const ONE_THREAD: &str = "one thread serves all clients; more cores are used by more shards";
const NO_SYSLOG: &str = "the log goes to standard output or to `logfile`";
const NO_TITLE: &str = "the process keeps its command line as its title";
const NO_CRASH_REPORT: &str = "there is no crash reporter or watchdog: a panic logs its message and ends the process";
const NO_OOM_SCORE: &str = "the OOM score is left to whatever starts the node";
const NO_PINNING: &str = "threads are not pinned to cores";
const PLAIN_KEYS: &str = "a key file must not be encrypted";
const FREES_LAZILY: &str = "big values are always freed in the background";
const COMPACTS: &str = "compaction is always on, and paces itself";
const OBSOLETE: &str = "Redis 7.2 ignores it too";

directives! {
    // Listening and connections
    "bind" bind: Vec<BindAddress> = vec![BindAddress::new("*"), BindAddress::new("-::*")], Own;
    "bind-source-addr" bind_source_addr: Option<String> = None, Optional(Own);
    "port" port: u16 = 6379, PORT;
    /// Serves `/livez`, `/readyz` and `/metrics`; 0 is off.
    "http-port" http_port: u16 = 0, PORT;
    "unixsocket" unixsocket: Option<PathBuf> = None, Optional(Own), fixed;
    "unixsocketperm" unixsocketperm: u32 = 0, Octal, fixed;
    "tcp-backlog" tcp_backlog: u32 = 511, Int(0, INT), fixed;
    "tcp-keepalive" tcp_keepalive: Duration = secs(300), Seconds(0, INT);
    /// How long a client may be idle; zero is for ever.
    "timeout" timeout: Duration = secs(0), Seconds(0, INT);
    "protected-mode" protected_mode: bool = true, Own;
    "maxclients" maxclients: usize = 10_000, Int(1, u32::MAX as i64);
    "proto-max-bulk-len" proto_max_bulk_len: usize = 512 << 20, Memory(1 << 20, SIZE);
    "client-query-buffer-limit" client_query_buffer_limit: usize = 1 << 30, Memory(1 << 20, SIZE);
    "client-output-buffer-limit" client_output_buffer_limit: OutputBufferLimits = OutputBufferLimits::default(), Own;
    "maxmemory-clients" maxmemory_clients: ClientMemoryLimit = ClientMemoryLimit::Bytes(0), Own;
    "tracking-table-max-keys" tracking_table_max_keys: usize = 1_000_000, COUNT;
    "socket-mark-id" socket_mark_id: u32 = 0, Int(0, u32::MAX as i64), fixed, no_effect("sockets are not marked");
    "io-threads" io_threads: u32 = 1, Int(1, 128), fixed, no_effect(ONE_THREAD);
    "io-threads-do-reads" io_threads_do_reads: bool = false, Own, fixed, no_effect(ONE_THREAD);

    // The process
    "daemonize" daemonize: bool = false, Own, fixed;
    "pidfile" pidfile: Option<PathBuf> = None, Optional(Own), fixed;
    "loglevel" loglevel: LogLevel = LogLevel::Notice, Own;
    "log-format" log_format: LogFormat = LogFormat::Text, Own, fixed;
    /// Standard output if there is none.
    "logfile" logfile: Option<PathBuf> = None, Optional(Own), fixed;
    "databases" databases: usize = 16, Int(1, 1 << 20), fixed;
    "hz" hz: u32 = 10, Hertz;
    "shutdown-timeout" shutdown_timeout: Duration = secs(10), Seconds(0, INT);
    "shutdown-on-sigint" shutdown_on_sigint: ShutdownFlags = ShutdownFlags::empty(), Own;
    "shutdown-on-sigterm" shutdown_on_sigterm: ShutdownFlags = ShutdownFlags::empty(), Own;
    "dynamic-hz" dynamic_hz: bool = true,
        Own, no_effect("background work is paced by what there is to do, not by the number of clients");
    "supervised" supervised: Supervised = Supervised::No, Own, fixed;
    "syslog-enabled" syslog_enabled: bool = false, Own, fixed, no_effect(NO_SYSLOG);
    "syslog-ident" syslog_ident: String = "redis".into(), Own, fixed, no_effect(NO_SYSLOG);
    "syslog-facility" syslog_facility: SyslogFacility = SyslogFacility::Local0, Own, fixed, no_effect(NO_SYSLOG);
    "always-show-logo" always_show_logo: bool = false, Own, fixed, no_effect("there is no logo");
    "set-proc-title" set_proc_title: bool = true, Own, fixed, no_effect(NO_TITLE);
    "proc-title-template" proc_title_template: String = "{title} {listen-addr} {server-mode}".into(),
        Own, no_effect(NO_TITLE);
    "locale-collate" locale_collate: Option<String> = None,
        Optional(Own), no_effect("strings are compared by their bytes");
    "ignore-warnings" ignore_warnings: Option<String> = None,
        Optional(Own), no_effect("the node makes no checks of the kernel at start");
    "crash-log-enabled" crash_log_enabled: bool = true, Own, no_effect(NO_CRASH_REPORT);
    "crash-memcheck-enabled" crash_memcheck_enabled: bool = true, Own, no_effect(NO_CRASH_REPORT);
    "use-exit-on-panic" use_exit_on_panic: bool = false, Own, hidden, no_effect(NO_CRASH_REPORT);
    "watchdog-period" watchdog_period: u32 = 0, Int(0, INT), hidden, no_effect(NO_CRASH_REPORT);
    "oom-score-adj" oom_score_adj: OomScoreAdj = OomScoreAdj::No, Own, no_effect(NO_OOM_SCORE);
    "oom-score-adj-values" oom_score_adj_values: [i16; 3] = [0, 200, 800], Own, no_effect(NO_OOM_SCORE);
    "disable-thp" disable_thp: bool = true,
        Own, fixed, no_effect("the node never forks, so huge pages are never copied");
    "server_cpulist" server_cpulist: Option<String> = None, Optional(Own), fixed, no_effect(NO_PINNING);
    "bio_cpulist" bio_cpulist: Option<String> = None, Optional(Own), fixed, no_effect(NO_PINNING);
    "aof_rewrite_cpulist" aof_rewrite_cpulist: Option<String> = None, Optional(Own), fixed, no_effect(NO_PINNING);
    "bgsave_cpulist" bgsave_cpulist: Option<String> = None, Optional(Own), fixed, no_effect(NO_PINNING);

    // Access
    "requirepass" requirepass: Option<Secret> = None, Optional(Own), sensitive;
    "aclfile" aclfile: Option<PathBuf> = None, Optional(Own), fixed;
    "acllog-max-len" acllog_max_len: usize = 128, COUNT;
    "acl-pubsub-default" acl_pubsub_default: ChannelsDefault = ChannelsDefault::ResetChannels, Own;
    "enable-protected-configs" enable_protected_configs: Exposure = Exposure::No, Own, fixed;
    "enable-debug-command" enable_debug_command: Exposure = Exposure::No, Own, fixed;
    "enable-module-command" enable_module_command: Exposure = Exposure::No,
        Own, fixed, no_effect("modules are not supported");

    // Snapshots
    "dir" dir: PathBuf = ".".into(), Own, protected;
    "dbfilename" dbfilename: String = "dump.rdb".into(), Text(rdb_name), protected;
    "save" save: Vec<SavePoint> = vec![SavePoint::new(3600, 1), SavePoint::new(300, 100), SavePoint::new(60, 10_000)],
        Own;
    "stop-writes-on-bgsave-error" stop_writes_on_bgsave_error: bool = true, Own;
    "rdbcompression" rdbcompression: bool = true, Own;
    "rdbchecksum" rdbchecksum: bool = true, Own, fixed;
    "rdb-del-sync-files" rdb_del_sync_files: bool = false, Own;
    "rdb-save-incremental-fsync" rdb_save_incremental_fsync: bool = true, Own;
    "sanitize-dump-payload" sanitize_dump_payload: SanitizePayload = SanitizePayload::No,
        Own, no_effect("every payload is checked in full");
    /// Microseconds of delay for each key saved; if negative, one microsecond for every so many keys.
    "rdb-key-save-delay" rdb_key_save_delay: i32 = 0, SIGNED, hidden;
    /// The same for each key loaded.
    "key-load-delay" key_load_delay: i32 = 0, SIGNED, hidden;
    "loading-process-events-interval-bytes" loading_process_events_interval_bytes: usize = 2 << 20,
        Int(1024, INT), hidden;

    // The append-only file
    "appendonly" appendonly: bool = false, Own;
    "appendfilename" appendfilename: String = "appendonly.aof".into(), Text(aof_name), fixed;
    "appenddirname" appenddirname: String = "appendonlydir".into(), Text(aof_directory_name), fixed;
    "appendfsync" appendfsync: AppendFsync = AppendFsync::EverySec, Own;
    "no-appendfsync-on-rewrite" no_appendfsync_on_rewrite: bool = false, Own;
    "auto-aof-rewrite-percentage" auto_aof_rewrite_percentage: u32 = 100, Int(0, INT);
    "auto-aof-rewrite-min-size" auto_aof_rewrite_min_size: u64 = 64 << 20, Memory(0, SIZE);
    "aof-load-truncated" aof_load_truncated: bool = true, Own;
    "aof-use-rdb-preamble" aof_use_rdb_preamble: bool = true, Own;
    "aof-timestamp-enabled" aof_timestamp_enabled: bool = false, Own;
    "aof-rewrite-incremental-fsync" aof_rewrite_incremental_fsync: bool = true, Own;
    "aof-disable-auto-gc" aof_disable_auto_gc: bool = false, Own, hidden;

    // Replication
    "replicaof" replicaof: Option<PrimaryAddress> = None, Own, alias("slaveof"), fixed;
    "masteruser" masteruser: Option<String> = None, Optional(Own), sensitive;
    "masterauth" masterauth: Option<Secret> = None, Optional(Own), sensitive;
    "durability" durability: Durability = Durability::Async, Own;
    "replica-serve-stale-data" replica_serve_stale_data: bool = true, Own, alias("slave-serve-stale-data");
    "import-phase" import_phase: ImportPhase = ImportPhase::Off, Own;
    "replica-read-only" replica_read_only: bool = true, Own, alias("slave-read-only");
    "replica-priority" replica_priority: u32 = 100, Int(0, INT), alias("slave-priority");
    "replica-announced" replica_announced: bool = true, Own;
    "replica-announce-ip" replica_announce_ip: Option<String> = None,
        Optional(Text(address)), alias("slave-announce-ip");
    "replica-announce-port" replica_announce_port: u16 = 0, PORT, alias("slave-announce-port");
    "replica-ignore-maxmemory" replica_ignore_maxmemory: bool = true, Own, alias("slave-ignore-maxmemory");
    "replica-ignore-disk-write-errors" replica_ignore_disk_write_errors: bool = false, Own,
        no_effect("a replica always goes on following its primary when its own disk fails");
    "replica-lazy-flush" replica_lazy_flush: bool = false, Own, alias("slave-lazy-flush"),
        no_effect("the data that a full sync replaces is always freed in the background");
    "repl-diskless-sync" repl_diskless_sync: bool = true, Own;
    "repl-diskless-sync-delay" repl_diskless_sync_delay: Duration = secs(5), Seconds(0, INT);
    "repl-diskless-sync-max-replicas" repl_diskless_sync_max_replicas: usize = 0, Int(0, INT);
    "repl-diskless-load" repl_diskless_load: DisklessLoad = DisklessLoad::Disabled, Own;
    "repl-ping-replica-period" repl_ping_replica_period: Duration = secs(10),
        Seconds(1, INT), alias("repl-ping-slave-period");
    "repl-timeout" repl_timeout: Duration = secs(60), Seconds(1, INT);
    "repl-disable-tcp-nodelay" repl_disable_tcp_nodelay: bool = false, Own;
    "repl-backlog-size" repl_backlog_size: usize = 1 << 20, Memory(1, SIZE);
    "repl-backlog-ttl" repl_backlog_ttl: Duration = secs(3600), Seconds(0, i64::MAX);
    "min-replicas-to-write" min_replicas_to_write: usize = 0, Int(0, INT), alias("min-slaves-to-write");
    "min-replicas-max-lag" min_replicas_max_lag: Duration = secs(10), Seconds(0, INT), alias("min-slaves-max-lag");
    "propagation-error-behavior" propagation_error_behavior: PropagationErrors = PropagationErrors::Ignore, Own;

    // Sentinel
    /// The node starts with no role, and hands over to a replica before it stops.
    "sentinel-managed" sentinel_managed: bool = false, Own, fixed;
    /// A second client port, whose connections are closed whenever the node is not a primary; 0 is off.
    "primary-port" primary_port: u16 = 0, PORT, fixed;
    /// Where a sentinel saves its state, so that its config file can be read-only.
    "sentinel-state-file" sentinel_state_file: Option<PathBuf> = None, Optional(Own), fixed;

    // Cluster
    "cluster-enabled" cluster_enabled: bool = false, Own, fixed;
    "cluster-config-file" cluster_config_file: String = "nodes.conf".into(), Text(not_empty), fixed;
    /// The bus port; 0 is `port` + 10000.
    "cluster-port" cluster_port: u16 = 0, PORT, fixed;
    "cluster-node-timeout" cluster_node_timeout: Duration = millis(15_000), Millis;
    /// What this node proves to its peers on each bus link, and asks of them.
    "cluster-secret" cluster_secret: Option<Secret> = None, Optional(Own), sensitive;
    /// Further secrets that peers may prove, for changing `cluster-secret` in stages. `None` admits peers with none.
    "cluster-secret-accept" cluster_secret_accept: Vec<Option<Secret>> = Vec::new(), Own, sensitive;
    /// Suspect a peer as soon as its process is known to be gone, without waiting for `cluster-node-timeout`.
    "cluster-fast-failover" cluster_fast_failover: bool = true, Own;
    /// Count each slot's commands, time and traffic for `CLUSTER SLOT-STATS`.
    "cluster-slot-stats-enabled" cluster_slot_stats_enabled: bool = false, Own;
    "cluster-replica-validity-factor" cluster_replica_validity_factor: u32 = 10,
        Int(0, INT), alias("cluster-slave-validity-factor");
    "cluster-replica-no-failover" cluster_replica_no_failover: bool = false, Own, alias("cluster-slave-no-failover");
    "cluster-migration-barrier" cluster_migration_barrier: usize = 1, Int(0, INT);
    "cluster-allow-replica-migration" cluster_allow_replica_migration: bool = true, Own;
    "cluster-require-full-coverage" cluster_require_full_coverage: bool = true, Own;
    "cluster-allow-reads-when-down" cluster_allow_reads_when_down: bool = false, Own;
    "cluster-allow-pubsubshard-when-down" cluster_allow_pubsubshard_when_down: bool = true, Own;
    "cluster-link-sendbuf-limit" cluster_link_sendbuf_limit: u64 = 0, Memory(0, u64::MAX);
    "cluster-preferred-endpoint-type" cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, Own;
    "cluster-announce-ip" cluster_announce_ip: Option<String> = None, Optional(Text(address));
    "cluster-announce-hostname" cluster_announce_hostname: Option<String> = None, Optional(Text(hostname));
    "cluster-announce-human-nodename" cluster_announce_human_nodename: Option<String> = None, Optional(Text(node_name));
    "cluster-external-port" cluster_external_port: u16 = 0, PORT;
    "cluster-announce-external-address" cluster_announce_external_address: Option<String> = None,
        Optional(Text(host_and_port));
    "cluster-announce-port" cluster_announce_port: u16 = 0, PORT;
    "cluster-announce-bus-port" cluster_announce_bus_port: u16 = 0, PORT;
    "cluster-announce-tls-port" cluster_announce_tls_port: u16 = 0, PORT;
    /// Zero is half of `cluster-node-timeout`.
    "cluster-ping-interval" cluster_ping_interval: Duration = millis(0), Millis, hidden;

    // Memory
    /// Bytes; 0 is no limit.
    "maxmemory" maxmemory: u64 = 0, Memory(0, u64::MAX);
    "maxmemory-policy" maxmemory_policy: MaxmemoryPolicy = MaxmemoryPolicy::NoEviction, Own;
    "maxmemory-samples" maxmemory_samples: usize = 5, Int(1, INT);
    "maxmemory-eviction-tenacity" maxmemory_eviction_tenacity: u32 = 10, Int(0, 100);
    "lfu-log-factor" lfu_log_factor: u32 = 10, Int(0, INT);
    /// Minutes.
    "lfu-decay-time" lfu_decay_time: u32 = 1, Int(0, INT);
    "active-expire-effort" active_expire_effort: u32 = 1, Int(1, 10);
    "lazyfree-lazy-eviction" lazyfree_lazy_eviction: bool = false, Own;
    "lazyfree-lazy-expire" lazyfree_lazy_expire: bool = false, Own;
    "lazyfree-lazy-server-del" lazyfree_lazy_server_del: bool = false, Own, no_effect(FREES_LAZILY);
    "lazyfree-lazy-user-del" lazyfree_lazy_user_del: bool = false, Own, no_effect(FREES_LAZILY);
    "lazyfree-lazy-user-flush" lazyfree_lazy_user_flush: bool = false, Own;
    "activerehashing" activerehashing: bool = true, Own, no_effect("tables are resized a small segment at a time");
    "jemalloc-bg-thread" jemalloc_bg_thread: bool = true,
        Own, no_effect("the thread that frees big values also returns unused pages");
    "activedefrag" activedefrag: bool = false, Own, no_effect(COMPACTS);
    "active-defrag-ignore-bytes" active_defrag_ignore_bytes: u64 = 100 << 20, Memory(1, SIZE), no_effect(COMPACTS);
    "active-defrag-threshold-lower" active_defrag_threshold_lower: u32 = 10, Int(0, 1000), no_effect(COMPACTS);
    "active-defrag-threshold-upper" active_defrag_threshold_upper: u32 = 100, Int(0, 1000), no_effect(COMPACTS);
    "active-defrag-cycle-min" active_defrag_cycle_min: u32 = 1, Int(1, 99), no_effect(COMPACTS);
    "active-defrag-cycle-max" active_defrag_cycle_max: u32 = 25, Int(1, 99), no_effect(COMPACTS);
    "active-defrag-max-scan-fields" active_defrag_max_scan_fields: usize = 1000,
        Int(1, i64::MAX), no_effect(COMPACTS);

    // Encodings
    "hash-max-listpack-entries" hash_max_listpack_entries: usize = 512, COUNT, alias("hash-max-ziplist-entries");
    "hash-max-listpack-value" hash_max_listpack_value: usize = 64, Memory(0, SIZE), alias("hash-max-ziplist-value");
    /// Items a chunk if positive; -1 to -5 stand for 4 to 64 kB a chunk.
    "list-max-listpack-size" list_max_listpack_size: i32 = -2, SIGNED, alias("list-max-ziplist-size");
    "list-compress-depth" list_compress_depth: usize = 0, Int(0, INT),
        no_effect("the chunks of a list are never compressed");
    "set-max-intset-entries" set_max_intset_entries: usize = 512, COUNT;
    "set-max-listpack-entries" set_max_listpack_entries: usize = 128, COUNT;
    "set-max-listpack-value" set_max_listpack_value: usize = 64, COUNT;
    "zset-max-listpack-entries" zset_max_listpack_entries: usize = 128, COUNT, alias("zset-max-ziplist-entries");
    "zset-max-listpack-value" zset_max_listpack_value: usize = 64, Memory(0, SIZE), alias("zset-max-ziplist-value");
    "hll-sparse-max-bytes" hll_sparse_max_bytes: usize = 3000, Memory(0, SIZE);
    "stream-node-max-bytes" stream_node_max_bytes: usize = 4096, Memory(0, SIZE);
    "stream-node-max-entries" stream_node_max_entries: usize = 100, COUNT;

    // Scripts, events and statistics
    /// How long a script runs before other clients are answered `BUSY`; zero is never.
    "busy-reply-threshold" busy_reply_threshold: Duration = millis(5000), Millis, alias("lua-time-limit");
    /// The heap of each Lua VM: one for scripts, one for functions.
    "script-memory-limit" script_memory_limit: usize = 1 << 30, Memory(1 << 20, SIZE);
    "notify-keyspace-events" notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::empty(), Own;
    /// Microseconds; -1 turns the slow log off.
    "slowlog-log-slower-than" slowlog_log_slower_than: i64 = 10_000, Int(-1, i64::MAX);
    "slowlog-max-len" slowlog_max_len: usize = 128, COUNT;
    /// Zero is off.
    "latency-monitor-threshold" latency_monitor_threshold: Duration = millis(0), Millis;
    "latency-tracking" latency_tracking: bool = true, Own;
    "latency-tracking-info-percentiles" latency_tracking_info_percentiles: Vec<f64> = vec![50.0, 99.0, 99.9], Own;

    // TLS: the files and lists are checked when they are loaded
    "tls-port" tls_port: u16 = 0, PORT;
    "tls-cluster" tls_cluster: bool = false, Own;
    "tls-replication" tls_replication: bool = false, Own;
    "tls-auth-clients" tls_auth_clients: TlsAuthClients = TlsAuthClients::Yes, Own;
    "tls-cert-file" tls_cert_file: Option<PathBuf> = None, Optional(Own);
    "tls-key-file" tls_key_file: Option<PathBuf> = None, Optional(Own);
    "tls-key-file-pass" tls_key_file_pass: Option<Secret> = None, Optional(Own), sensitive, no_effect(PLAIN_KEYS);
    "tls-client-cert-file" tls_client_cert_file: Option<PathBuf> = None, Optional(Own);
    "tls-client-key-file" tls_client_key_file: Option<PathBuf> = None, Optional(Own);
    "tls-client-key-file-pass" tls_client_key_file_pass: Option<Secret> = None,
        Optional(Own), sensitive, no_effect(PLAIN_KEYS);
    "tls-ca-cert-file" tls_ca_cert_file: Option<PathBuf> = None, Optional(Own);
    "tls-ca-cert-dir" tls_ca_cert_dir: Option<PathBuf> = None, Optional(Own);
    "tls-dh-params-file" tls_dh_params_file: Option<PathBuf> = None,
        Optional(Own), no_effect("keys are always agreed on elliptic curves");
    "tls-protocols" tls_protocols: Option<String> = None, Optional(Own);
    "tls-ciphers" tls_ciphers: Option<String> = None, Optional(Own);
    "tls-ciphersuites" tls_ciphersuites: Option<String> = None, Optional(Own);
    "tls-prefer-server-ciphers" tls_prefer_server_ciphers: bool = false, Own;
    "tls-session-caching" tls_session_caching: bool = true, Own;
    "tls-session-cache-size" tls_session_cache_size: usize = 20_480, Int(0, INT);
    "tls-session-cache-timeout" tls_session_cache_timeout: Duration = secs(300),
        Seconds(0, INT), no_effect("a TLS session can be resumed until the cache is full or a TLS file changes");

    // Still found in old files
    "list-max-ziplist-entries" list_max_ziplist_entries: usize = 512, COUNT, hidden, no_effect(OBSOLETE);
    "list-max-ziplist-value" list_max_ziplist_value: usize = 64, COUNT, hidden, no_effect(OBSOLETE);
    "lua-replicate-commands" lua_replicate_commands: bool = true, Own, hidden, no_effect(OBSOLETE);
}

impl Config {
    pub fn uses_tls(&self) -> bool {
        self.tls_port != 0 || self.tls_cluster || self.tls_replication
    }

    /// The port at which those that this node dials, as a replica or a sentinel, can reach it in the same way.
    pub fn announced_port(&self) -> u16 {
        if self.tls_replication && self.tls_port != 0 { self.tls_port } else { self.port }
    }
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

type Verdict = Result<(), &'static str>;

fn require(rule_holds: bool, otherwise: &'static str) -> Verdict {
    if rule_holds { Ok(()) } else { Err(otherwise) }
}

fn not_empty(text: &str) -> Verdict {
    require(!text.is_empty(), "argument can't be empty")
}

fn is_base_name(name: &str) -> bool {
    !name.contains(['/', '\\']) && name != ".."
}

fn rdb_name(name: &str) -> Verdict {
    require(!name.is_empty(), "dbfilename can't be empty")?;
    require(is_base_name(name), "dbfilename can't be a path, just a filename")
}

fn aof_name(name: &str) -> Verdict {
    require(!name.is_empty(), "appendfilename can't be empty")?;
    require(is_base_name(name), "appendfilename can't be a path, just a filename")
}

fn aof_directory_name(name: &str) -> Verdict {
    require(!name.is_empty(), "appenddirname can't be empty")?;
    require(is_base_name(name), "appenddirname can't be a path, just a dirname")
}

const LONGEST_HOSTNAME: usize = 255;

fn hostname(name: &str) -> Verdict {
    require(name.len() <= LONGEST_HOSTNAME, "Hostnames must be less than 256 characters")?;
    require(
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte)),
        "Hostnames may only contain alphanumeric characters, hyphens or dots",
    )
}

/// Announced names become fields of nodes.conf, `CLUSTER NODES` and `INFO`, whose separators they must not hold.
fn is_one_field(text: &str) -> bool {
    text.len() <= LONGEST_HOSTNAME && text.bytes().all(|byte| byte.is_ascii_graphic() && !b",=@\"'\\".contains(&byte))
}

fn address(text: &str) -> Verdict {
    require(is_one_field(text), "argument must be an IP address or a hostname")
}

fn host_and_port(text: &str) -> Verdict {
    let is_host = |host: &str| !host.is_empty() && hostname(host).is_ok() || host.parse::<std::net::IpAddr>().is_ok();
    let is_pair =
        text.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && matches!(port.parse(), Ok(1..=u16::MAX)));
    require(text.is_empty() || is_pair && is_one_field(text), "argument must be HOST:PORT, with no brackets")
}

fn node_name(text: &str) -> Verdict {
    require(is_one_field(text), "Announced human node name contained an invalid character")
}
