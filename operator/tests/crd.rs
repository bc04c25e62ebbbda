//! The shipped copies of the CRDs match the types. `manifests/generate --check` covers the rest of install.yaml.

use std::process::Command;

#[test]
fn chart_and_install_manifest_have_the_current_crds() {
    for (resource, shipped) in [
        ("redisclusters", include_str!("../../charts/slotwise/files/redisclusters.yaml")),
        ("redisbackups", include_str!("../../charts/slotwise/files/redisbackups.yaml")),
    ] {
        let output = Command::new(env!("CARGO_BIN_EXE_slotwise-operator")).args(["crd", resource]).output().unwrap();
        let crd = String::from_utf8(output.stdout).unwrap();
        assert!(shipped == crd, "run manifests/generate");
        let (_, schema) = crd.split_once("\nspec:\n").unwrap();
        assert!(include_str!("../../manifests/install.yaml").contains(schema), "run manifests/generate");
    }
}
