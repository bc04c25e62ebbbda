//! Who may do what: users through Kubernetes' own roles, and the operator itself.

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
