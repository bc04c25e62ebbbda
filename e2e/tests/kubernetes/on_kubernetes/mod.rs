//! `scripts/test` knows the tests that need Kubernetes by this module's name.

mod faults;
mod lifecycle;
mod scaling;

use std::sync::LazyLock;

use slotwise_e2e::Kubernetes;

static KUBERNETES: LazyLock<Kubernetes> = LazyLock::new(|| Kubernetes::install("slotwise-system"));
