# TLS with certificates that the operator issues and renews. Clients find the authority in the Secret demo-auth.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: demo
spec:
  tls: {}
