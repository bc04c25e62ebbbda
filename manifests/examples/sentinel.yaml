# One primary, a replica and three sentinels: for applications that need several databases, or commands across any keys.
# Plain clients use the Service `jobs`. Sentinel clients use `jobs-sentinel:26379`, and the master name `jobs`.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: jobs
spec:
  mode: Sentinel
  shards: 1
  replicasPerShard: 1
