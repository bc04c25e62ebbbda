//! The optional NetworkPolicy. It limits who may connect to a cluster's pods, and not where they may connect to.

use serde_json::{Value, json};
use slotwise_api::{NetworkRules, names};

use super::objects::Objects;

pub fn policy(objects: &Objects, rules: &NetworkRules, operator_namespace: &str) -> Value {
    let spec = &objects.resource.spec;
    let pods = |labels: Value| json!({"podSelector": {"matchLabels": labels}});
    let operator = json!({
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
        "podSelector": {"matchLabels": {"app.kubernetes.io/name": names::MANAGER}},
    });
    let under_sentinels = [names::PRIMARY_PORT, names::SENTINEL_PORT].into_iter().filter(|_| objects.has_sentinels());
    let client_ports: Vec<u16> = [names::CLIENT_PORT].into_iter().chain(under_sentinels).collect();
    let sidecar_ports = spec.pod_template.spec.sidecars.iter().flat_map(|sidecar| &sidecar.ports);
    let watched_ports: Vec<u16> = sidecar_ports.map(|port| port.container_port).chain([names::HTTP_PORT]).collect();

    let mut ingress = vec![json!({"from": [pods(json!(objects.selector(None)))]})];
    for (peers, numbers) in [
        (json!([operator, pods(json!({names::JOB_OF_LABEL: objects.name}))]), client_ports.as_slice()),
        (rules.clients.as_ref().map_or(json!([{"podSelector": {}}]), |peers| json!(peers)), &client_ports),
        (rules.monitoring.as_ref().map_or(json!([{"namespaceSelector": {}}]), |peers| json!(peers)), &watched_ports),
    ] {
        // A rule without peers would admit everyone.
        if peers != json!([]) {
            ingress.push(json!({"from": peers, "ports": ports(numbers)}));
        }
    }
    // Outside clients arrive with the address of whichever worker passed them on.
    ingress.extend(spec.external_access.as_ref().map(|_| json!({"ports": ports(&[names::EXTERNAL_PORT])})));
    json!({
        "metadata": objects.metadata(objects.name.clone(), None),
        "spec": {"podSelector": {"matchLabels": objects.selector(None)}, "policyTypes": ["Ingress"], "ingress": ingress},
    })
}

fn ports(numbers: &[u16]) -> Value {
    numbers.iter().map(|port| json!({"protocol": "TCP", "port": port})).collect()
}
