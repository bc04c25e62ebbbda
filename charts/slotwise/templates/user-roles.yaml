{{- /* Kubernetes adds these to its own roles view, edit and admin. Nobody but the operator may write a status. */ -}}
{{- if .Values.crds.install }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: slotwise-view
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
    {{- range list "view" "edit" "admin" }}
    rbac.authorization.k8s.io/aggregate-to-{{ . }}: "true"
    {{- end }}
rules:
  - {apiGroups: [slotwise.dev], resources: ["*"], verbs: [get, list, watch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: slotwise-edit
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
    {{- range list "edit" "admin" }}
    rbac.authorization.k8s.io/aggregate-to-{{ . }}: "true"
    {{- end }}
rules:
  - apiGroups: [slotwise.dev]
    resources: [redisclusters, redisclusters/scale, redisbackups]
    verbs: [create, update, patch, delete, deletecollection]
{{- end }}
