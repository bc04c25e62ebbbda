//! Which directives `spec.config` may hold.

use schemars::{Schema, SchemaGenerator, json_schema};
use serde_json::json;

/// Directives that follow from the rest of the spec, or that the operator's safety rules rest on.
pub const OWNED_DIRECTIVES: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "appendonly",
    "bind",
    "bind-source-addr",
    "cluster-allow-replica-migration",
    "cluster-announce-bus-port",
    "cluster-announce-external-address",
    "cluster-announce-hostname",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-announce-tls-port",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-external-port",
    "cluster-port",
    "cluster-replica-no-failover",
    "cluster-replica-validity-factor",
    "cluster-require-full-coverage",
    "cluster-secret",
    "cluster-secret-accept",
    "cluster-slot-stats-enabled",
    "daemonize",
    "dbfilename",
    "dir",
    "durability",
    "http-port",
    "import-phase",
    "logfile",
    "masterauth",
    "masteruser",
    "maxmemory",
    "pidfile",
    "port",
    "primary-port",
    "protected-mode",
    "replicaof",
    "requirepass",
    "sentinel-managed",
    "sentinel-state-file",
    "tls-cluster",
    "tls-port",
    "tls-replication",
    "unixsocket",
];

pub(super) fn config_schema(_: &mut SchemaGenerator) -> Schema {
    let refuse = |name| json!({"rule": format!("!('{name}' in self)"), "message": format!("the operator sets {name}")});
    json_schema!({
        "type": "object",
        "maxProperties": 256,
        "additionalProperties": {"x-kubernetes-int-or-string": true},
        "x-kubernetes-validations": OWNED_DIRECTIVES.iter().map(refuse).collect::<Vec<_>>(),
    })
}
