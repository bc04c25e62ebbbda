//! The labels, annotations, ports and object names that users and tools rely on.

pub const CLIENT_PORT: u16 = 6379;
/// Clients that come by this port are given the members' external addresses.
pub const EXTERNAL_PORT: u16 = 6380;
pub const BUS_PORT: u16 = 16379;
pub const SENTINEL_PORT: u16 = 26379;
/// In Sentinel mode, the port of a pod that is served only while it is the primary.
pub const PRIMARY_PORT: u16 = 6380;
pub const HTTP_PORT: u16 = 9121;
pub const CONTAINER: &str = "node";

pub const CLUSTER_LABEL: &str = "slotwise.dev/cluster";
pub const SHARD_LABEL: &str = "slotwise.dev/shard";
/// The [`SHARD_LABEL`] of sentinels, which to the operator are the shard [`SENTINEL_SHARD`].
pub const SENTINEL: &str = "sentinel";
pub const SENTINEL_SHARD: u32 = u32::MAX;
/// [`PRIMARY`] or [`REPLICA`]. A member that is joining or leaving has none.
pub const ROLE_LABEL: &str = "slotwise.dev/role";
pub const PRIMARY: &str = "primary";
pub const REPLICA: &str = "replica";
/// The clients' Service selects on it. Pods are born with `true`, so that the Service works with the operator down.
pub const SERVING_LABEL: &str = "slotwise.dev/serving";
/// On each of the operator's Jobs and its pod: the name of the cluster.
pub const JOB_OF_LABEL: &str = "slotwise.dev/job-of";
/// On a `RedisBackup`: the uid of the cluster whose schedule made it, and whose retention may delete it.
pub const SCHEDULED_BY_LABEL: &str = "slotwise.dev/scheduled-by";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";
pub const MANAGER: &str = "slotwise-operator";
pub const WORKER_LABEL: &str = "kubernetes.io/hostname";
pub const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

/// `"true"` on a pod replaces that member with a blank one.
pub const REPLACE_ANNOTATION: &str = "slotwise.dev/replace";
/// `"true"` on a pod makes it its shard's primary.
pub const PROMOTE_ANNOTATION: &str = "slotwise.dev/promote";
/// What a fulfilled [`PROMOTE_ANNOTATION`] turns into: this primary is not moved to even out the workers.
pub const PINNED_ANNOTATION: &str = "slotwise.dev/pinned";
/// On a claim: the `spec.mode` of the cluster whose files it holds.
pub const MODE_ANNOTATION: &str = "slotwise.dev/mode";
/// `"true"` on a `RedisCluster` does what `spec.paused` does.
pub const PAUSED_ANNOTATION: &str = "slotwise.dev/paused";
/// A digest of everything about a pod that only a restart can change.
pub const REVISION_ANNOTATION: &str = "slotwise.dev/revision";
/// Changed on a pod to make its kubelet refresh the credentials in its volume.
pub const REFRESHED_ANNOTATION: &str = "slotwise.dev/refreshed";

/// The labels that Kubernetes recommends for every object.
pub fn app_labels(cluster: &str, component: &str) -> [(&'static str, String); 4] {
    [
        ("app.kubernetes.io/name", "slotwise".to_owned()),
        ("app.kubernetes.io/instance", cluster.to_owned()),
        ("app.kubernetes.io/component", component.to_owned()),
        (MANAGED_BY_LABEL, MANAGER.to_owned()),
    ]
}

pub fn headless_service(cluster: &str) -> String {
    format!("{cluster}-nodes")
}

/// The Service by which outside clients reach a cluster, or one of its pods.
pub fn external_service(cluster_or_pod: &str) -> String {
    format!("{cluster_or_pod}-external")
}

/// The ConfigMap from which a node that starts has its external address.
pub fn addresses(cluster: &str) -> String {
    format!("{cluster}-addresses")
}

/// The Secret for clients.
pub fn auth_secret(cluster: &str) -> String {
    format!("{cluster}-auth")
}

/// The Secret with which the operator's Jobs and plugin reach the nodes.
pub fn access_secret(cluster: &str) -> String {
    format!("{cluster}-access")
}

/// The name of both the ConfigMap and the Secret that nodes read.
pub fn node_config(cluster: &str) -> String {
    format!("{cluster}-config")
}

/// The name of a shard's StatefulSet and of its disruption budget.
pub fn shard(cluster: &str, shard: u32) -> String {
    format!("{cluster}-{}", shard_label(shard))
}

pub fn shard_label(shard: u32) -> String {
    if shard == SENTINEL_SHARD { SENTINEL.to_owned() } else { shard.to_string() }
}

pub fn replicas_service(cluster: &str) -> String {
    format!("{cluster}-replicas")
}

pub fn sentinel_service(cluster: &str) -> String {
    shard(cluster, SENTINEL_SHARD)
}

/// The name of the volume in the pod, which starts the name of its claim.
pub const DATA_VOLUME: &str = "data";

pub fn claim(pod: &str) -> String {
    format!("{DATA_VOLUME}-{pod}")
}
