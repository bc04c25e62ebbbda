//! What a platform team asks of pods and objects.

use std::env;

use serde_json::{Value, json};
use slotwise_e2e::{Deployment, Kubectl, LONGEST_CHANGE, Shape, assert_whole, or_fail, try_run};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KUBERNETES, namespace};

/// A second, standalone node, which needs a Secret's key, a ConfigMap's file and a folder to write to.
fn sidecar() -> Value {
    json!({
        "name": "helper",
        "image": env::var("E2E_IMAGE").unwrap(),
        "command": ["/usr/local/bin/slotwise-node", "/conf/helper.conf"],
        "args": ["--requirepass", "$(PASSWORD)", "--dir", "/scratch"],
        "env": [{"name": "PASSWORD", "valueFrom": {"secretKeyRef": {"name": "demo-auth", "key": "password"}}}],
        "ports": [{"containerPort": 7000}],
        "resources": {"limits": {"memory": "64Mi", "cpu": 1}, "requests": {"cpu": "10m"}},
        "mounts": [{"path": "/conf", "configMapName": "helper"}, {"path": "/scratch"}],
    })
}

/// The pods that a NetworkPolicy's peer selects, as the API server has them.
fn selected(kubectl: &Kubectl, peer: &Value) -> Vec<String> {
    let selector = |field: &str| {
        let labels = peer[field]["matchLabels"].as_object().unwrap().iter();
        labels.map(|(key, value)| format!("{key}={}", value.as_str().unwrap())).collect::<Vec<_>>().join(",")
    };
    let namespace = match peer.get("namespaceSelector") {
        Some(_) => kubectl.names(&format!("namespaces --selector {}", selector("namespaceSelector"))).remove(0),
        None => kubectl.namespace.clone(),
    };
    let there = Kubectl { namespace: namespace.trim_start_matches("namespace/").into() };
    there.names(&format!("pods --selector {}", selector("podSelector")))
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_cluster_with_every_fitting_runs_in_a_restricted_namespace_beside_a_namesake() {
    let namespace = namespace("fitting");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    kubectl.run("label namespace fitting pod-security.kubernetes.io/enforce=restricted");
    kubectl.run("create priorityclass fitting --value 1000 --preemption-policy Never");
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "helper"}, "data": {"helper.conf": "port 7000"}}));
    let names = json!({"kind": "RedisCluster", "plural": "redisclusters"});
    let version =
        json!({"name": "v1", "served": true, "storage": true, "schema": {"openAPIV3Schema": {"type": "object"}}});
    kubectl.apply(&json!({
        "apiVersion": "apiextensions.k8s.io/v1",
        "kind": "CustomResourceDefinition",
        "metadata": {"name": "redisclusters.unrelated.example"},
        "spec": {"group": "unrelated.example", "scope": "Namespaced", "names": names, "versions": [version]},
    }));
    let namesake = json!({"apiVersion": "unrelated.example/v1", "kind": "RedisCluster", "metadata": {"name": "demo"}});
    until_within(LONGEST_CHANGE, "the other kind", || kubectl.try_apply(&namesake));

    let toleration = json!({"key": "dedicated", "operator": "Exists"});
    let settings = json!({
        "priorityClassName": "fitting",
        "imagePullSecrets": [{"name": "registry"}],
        "securityContext": {"runAsUser": 1_000_650_000},
        "sidecars": [sidecar()],
    });
    let tracking = json!({"app.kubernetes.io/instance": "tracked", "kustomize.toolkit.fluxcd.io/name": "tracked"});
    let manifest = json!({
        "apiVersion": "slotwise.dev/v1",
        "kind": "RedisCluster",
        "metadata": {"name": "demo", "labels": tracking, "annotations": {"argocd.argoproj.io/tracking-id": "tracked"}},
        "spec": {
            "shards": 1,
            "placement": {"tolerations": [toleration]},
            "podTemplate": {"spec": settings},
            "networkPolicy": {"clients": [], "monitoring": [{"podSelector": {"matchLabels": {"app": "scraper"}}}]},
        },
    });
    let mut create = kubectl.command("create --filename - --output jsonpath={.status.observedGeneration}");
    assert_eq!(or_fail(try_run(&mut create, &manifest.to_string())), "0", "Flux would take it for ready");
    cluster.wait_ready();
    let rules = kubectl.get("networkpolicy/demo")["spec"].take();
    let [members, operator, monitoring] = &rules["ingress"].as_array().unwrap()[..] else { panic!("{rules}") };
    let pods = kubectl.names("pods --selector slotwise.dev/role");
    assert_eq!([selected(kubectl, &rules), selected(kubectl, &members["from"][0])], [pods.clone(), pods]);
    assert_eq!(selected(kubectl, &operator["from"][0]), KUBERNETES.operator.names("pods"));
    assert_eq!([&monitoring["ports"][0]["port"], &monitoring["ports"][1]["port"]], [7000, 9121]);
    cluster.patch(&json!({"networkPolicy": null}));
    until_within(LONGEST_CHANGE, "the policy to go", || kubectl.names("networkpolicies").is_empty());

    assert_whole(&cluster.access(), Shape::new(1, 1));
    assert_eq!(cluster.ask("demo-0-0", "-p 7000 save"), "OK");
    let pod = kubectl.get("pod/demo-0-0")["spec"].take();
    assert_eq!([&pod["priority"], &pod["securityContext"]["fsGroup"]], [1000, 1_000_650_000]);
    assert_eq!([&pod["tolerations"][0], &pod["imagePullSecrets"]], [&toleration, &settings["imagePullSecrets"]]);
    for container in [&pod["containers"][0], &pod["initContainers"][0]] {
        assert_eq!(container["securityContext"]["readOnlyRootFilesystem"], true);
    }
    let made = kubectl.get("all,pvc,secrets,configmaps,pdb --selector slotwise.dev/cluster=demo").to_string();
    assert!(!made.contains("tracked") && !made.contains("cluster.local") && !made.contains("serviceAccountToken"));

    let operator_namespace = &KUBERNETES.operator.namespace;
    let trial = format!("label namespace {operator_namespace} pod-security.kubernetes.io/enforce=restricted");
    kubectl.run(&format!("{trial} --dry-run=server --warnings-as-errors"));
    kubectl.run("delete crd/redisclusters.unrelated.example priorityclass/fitting");
}
