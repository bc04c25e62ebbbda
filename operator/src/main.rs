//! Runs RedisCluster resources on Kubernetes.

fn main() {}
