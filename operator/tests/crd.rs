//! The shipped copies of the CRD match the types. `manifests/generate --check` covers the rest of install.yaml.

use std::process::Command;

#[test]
fn chart_and_install_manifest_have_the_current_crd() {
    let output = Command::new(env!("CARGO_BIN_EXE_slotwise-operator")).arg("crd").output().unwrap();
    let crd = String::from_utf8(output.stdout).unwrap();
    assert!(include_str!("../../charts/slotwise/files/redisclusters.yaml") == crd, "run manifests/generate");
    let (_, schema) = crd.split_once("\nspec:\n").unwrap();
    assert!(include_str!("../../manifests/install.yaml").contains(schema), "run manifests/generate");
}
