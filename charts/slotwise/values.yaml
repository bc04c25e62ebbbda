# The image of the operator. A new cluster runs it too, unless its spec.image is set, and by default keeps it.
image:
  repository: slotwise
  # By default, the chart's appVersion.
  tag: ""
  # Such as sha256:4f53…. It outranks the tag.
  digest: ""
  pullPolicy: IfNotPresent

# For the operator's pods. A cluster's pods take theirs from spec.podTemplate.
imagePullSecrets: []

# How many clusters with `imagePolicy: FollowOperator` roll to a new image at a time.
concurrentUpgrades: 2

# Leaves the user and group ids of all pods to the platform. It is so anyway where Helm finds OpenShift's API.
platformUserIds: false

# One leads, and the others stand by.
replicas: 2

# Look after this namespace only. By default, all.
watchNamespace: ""

# The CRD, the policy behind spec.deletionProtection and the users' roles exist once in a Kubernetes cluster: turn this
# off for a second release. Uninstalling keeps the first two, and with them every RedisCluster.
crds:
  install: true

# error, warn, info or debug
logLevel: info
# text, or json for one object a line. Nodes take theirs from log-format in spec.config.
logFormat: text

resources:
  requests: {cpu: 50m, memory: 64Mi}
  limits: {memory: 512Mi}

nodeSelector: {}
# Kubernetes would wait 5 minutes to replace a replica whose worker is lost.
tolerations:
  - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
  - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 30}
priorityClassName: ""
podAnnotations: {}

# See docs/monitoring.md. The first two need the Prometheus Operator's CRDs, and `labels` is for its selectors.
monitoring:
  podMonitors:
    enabled: false
    labels: {}
    interval: 30s
  alerts:
    enabled: false
    labels: {}
    # Added to every alert, for routing.
    alertLabels: {}
    # The names of alerts to leave out.
    disabled: []
    # Where you keep docs/runbooks.md. Each alert then links to its section.
    runbookUrl: ""
  # A ConfigMap, with the label that Grafana's sidecar looks for.
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
