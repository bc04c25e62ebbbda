# The image of the operator. A new cluster runs it too, unless its spec.image is set, and keeps it through upgrades.
image:
  repository: slotwise
  # By default, the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent

# For the operator's pods. A cluster's pods take theirs from spec.podTemplate.
imagePullSecrets: []

# One leads, and the others stand by.
replicas: 2

# Look after this namespace only. By default, all.
watchNamespace: ""

# The CRD and the policy behind spec.deletionProtection exist once in a Kubernetes cluster: turn this off for a second
# release. Uninstalling keeps both, and with them every RedisCluster.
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
tolerations: []
priorityClassName: ""
podAnnotations: {}
