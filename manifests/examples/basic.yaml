# Three shards with a replica each, a password, and a volume for every pod.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: demo
spec:
  shards: 3
  replicasPerShard: 1
