# A cache: nothing on disk, and the keys that were used least make room for new ones.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: cache
spec:
  resources:
    limits: {memory: 512Mi}
  storage:
    type: Ephemeral
  config:
    maxmemory-policy: allkeys-lru
