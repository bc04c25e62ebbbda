//! The product on a real Kubernetes. `make test` starts one and runs these, each in a namespace of its own.

mod on_kubernetes;
