apiVersion: v2
name: slotwise
description: The operator for slotwise, a sharded, replicated store that speaks the Redis Cluster protocol
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [redis, cluster, cache, database, operator]
