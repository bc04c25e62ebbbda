//! The user's containers in a member's pod.

use serde_json::{Value, json};
use slotwise_api::{Mount, Sidecar};

use super::pod::container_restrictions;

/// An init container that keeps running, so that a proxy or a log shipper outlasts the node's handover.
pub fn container(sidecar: &Sidecar) -> Value {
    let mounts = mounts(sidecar).map(|(name, mount)| json!({"name": name, "mountPath": mount.path}));
    let ports = sidecar
        .ports
        .iter()
        .map(|port| json!({"name": port.name, "containerPort": port.container_port, "protocol": "TCP"}));
    json!({
        "name": sidecar.name,
        "image": sidecar.image,
        "restartPolicy": "Always",
        "command": sidecar.command,
        "args": sidecar.args,
        "env": sidecar.env,
        "ports": ports.collect::<Value>(),
        "resources": sidecar.resources,
        "volumeMounts": mounts.collect::<Value>(),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": container_restrictions(),
    })
}

pub fn volumes(sidecar: &Sidecar) -> impl Iterator<Item = Value> {
    mounts(sidecar).map(|(name, mount)| match (&mount.config_map_name, &mount.secret_name) {
        (Some(config_map), _) => json!({"name": name, "configMap": {"name": config_map}}),
        (_, Some(secret)) => json!({"name": name, "secret": {"secretName": secret}}),
        _ => json!({"name": name, "emptyDir": {}}),
    })
}

/// Each with the name of its volume.
fn mounts(sidecar: &Sidecar) -> impl Iterator<Item = (String, &Mount)> {
    sidecar.mounts.iter().enumerate().map(|(index, mount)| (format!("{}-{index}", sidecar.name), mount))
}
