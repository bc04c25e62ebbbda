# The autoscaler owns the number of shards, so the spec leaves it out. It needs the metrics API.
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata:
  name: autoscaled
spec:
  resources:
    requests: {cpu: "1"}
---
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: autoscaled
spec:
  scaleTargetRef: {apiVersion: slotwise.dev/v1, kind: RedisCluster, name: autoscaled}
  minReplicas: 3
  maxReplicas: 12
  metrics:
    - type: ContainerResource
      containerResource: {name: cpu, container: node, target: {type: Utilization, averageUtilization: 60}}
  # Moving slots takes CPU too. Each window is longer than a move, so that a move is no reason for the next.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 180
      policies: [{type: Percent, value: 50, periodSeconds: 300}]
    scaleDown:
      stabilizationWindowSeconds: 1800
      policies: [{type: Pods, value: 1, periodSeconds: 600}]
