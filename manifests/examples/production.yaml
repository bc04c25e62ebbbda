# Data that matters: two replicas, gentle resharding, and no deletion by accident.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: orders
spec:
  shards: 3
  replicasPerShard: 2
  resources:
    limits: {memory: 4Gi}
    requests: {cpu: 1}
  storage:
    size: 16Gi
  config:
    cluster-node-timeout: 5000
    min-replicas-to-write: 1
  migration:
    maxBytesPerSecond: 50Mi
  deletionProtection: true
