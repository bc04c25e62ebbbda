//! Who may do what: users through Kubernetes' own roles and through a spec, and the operator itself.

use serde_json::json;
use slotwise_e2e::{Kubectl, LONGEST_CHANGE};
use slotwise_testkit::until_within;

use super::{KUBERNETES, namespace};

fn may(kubectl: &Kubectl, user: &str, deed: &str) -> bool {
    match kubectl.try_run(&format!("auth can-i --as {user} {deed}")) {
        Ok(_) => true,
        Err(answer) => {
            assert!(answer.contains("failed: no"), "{answer}");
            false
        }
    }
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn viewers_read_editors_write_and_only_the_operator_reports() {
    let namespace = namespace("roles");
    let kubectl = &namespace.kubectl;
    for (role, writes) in [("view", false), ("edit", true), ("admin", true)] {
        kubectl.run(&format!("create rolebinding {role} --clusterrole {role} --user {role}"));
        until_within(LONGEST_CHANGE, "the role to be aggregated", || may(kubectl, role, "list rdc"));
        for deed in ["create rdc", "patch rdc --subresource scale"] {
            assert_eq!(may(kubectl, role, deed), writes, "{role}: {deed}");
        }
        assert!(
            !may(kubectl, role, "patch rdc --subresource status") && !may(kubectl, role, "list rdc --all-namespaces")
        );
    }

    let operator = format!("system:serviceaccount:{}:slotwise-operator", KUBERNETES.operator.namespace);
    assert!(may(kubectl, &operator, "patch rdc --subresource status"));
    for deed in [
        "create pods --subresource exec",
        "create pods --subresource portforward",
        "create pods",
        "patch rdc",
        "create serviceaccounts --subresource token",
        "create rolebindings",
        "patch nodes",
    ] {
        assert!(!may(kubectl, &operator, deed), "the operator may {deed}");
    }
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_spec_that_would_reach_past_its_namespace_is_refused() {
    let namespace = namespace("confined");
    let in_pod = |spec| json!({"podTemplate": {"spec": spec}});
    let in_sidecar =
        |field: &str, value| in_pod(json!({"sidecars": [{"name": "helper", "image": "any", field: value}]}));
    let apparmor = json!({"container.apparmor.security.beta.kubernetes.io/node": "unconfined"});
    for (spec, field) in [
        (in_pod(json!({"serviceAccountName": "mighty"})), "serviceAccountName"),
        (in_pod(json!({"hostNetwork": true})), "hostNetwork"),
        (in_pod(json!({"securityContext": {"runAsUser": 0}})), "runAsUser"),
        (in_pod(json!({"priorityClassName": "system-node-critical"})), "priorityClassName"),
        (in_sidecar("securityContext", json!({"privileged": true})), "securityContext"),
        (in_sidecar("ports", json!([{"containerPort": 80, "hostPort": 80}])), "hostPort"),
        (in_sidecar("mounts", json!([{"path": "/host", "hostPath": "/"}])), "hostPath"),
        (json!({"podTemplate": {"metadata": {"annotations": apparmor}}}), "AppArmor"),
        (json!({"externalAccess": {"type": "NodePort", "externalIPs": ["192.0.2.1"]}}), "externalIPs"),
        (json!({"externalAccess": {"type": "NodePort", "host": "a\nport 1"}}), "host"),
    ] {
        let refusal = namespace.cluster("bad").try_apply(&spec).expect_err(&format!("{spec} was accepted"));
        assert!(refusal.contains(field), "the refusal of {spec} does not name {field}: {refusal}");
    }
}
