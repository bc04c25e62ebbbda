{{- define "slotwise.binding" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ if .namespace }}RoleBinding{{ else }}ClusterRoleBinding{{ end }}
metadata:
  name: {{ .name }}
  {{- with .namespace }}
  namespace: {{ . | quote }}
  {{- end }}
  labels:
    {{- include "slotwise.labels" .root | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ .kind }}, name: {{ .name }}}
subjects:
  - {kind: ServiceAccount, name: {{ include "slotwise.name" .root }}, namespace: {{ .root.Release.Namespace | quote }}}
{{- end -}}

{{- $name := include "slotwise.name" . -}}
{{- $global := include "slotwise.globalName" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
---
# What the operator does in the namespaces that it looks after.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $global }}
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [slotwise.dev], resources: [redisclusters], verbs: [list, watch]}
  - {apiGroups: [slotwise.dev], resources: [redisclusters/status], verbs: [patch]}
  - {apiGroups: [slotwise.dev], resources: [redisclusters/finalizers], verbs: [update]}
  - {apiGroups: [slotwise.dev], resources: [redisbackups], verbs: [list, watch, create, delete]}
  - {apiGroups: [slotwise.dev], resources: [redisbackups/status, redisbackups/finalizers], verbs: [update]}
  - {apiGroups: [batch], resources: [jobs], verbs: [get, create, delete]}
  - {apiGroups: [apps], resources: [statefulsets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [policy], resources: [poddisruptionbudgets], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [networking.k8s.io], resources: [networkpolicies], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [services, configmaps], verbs: [get, list, watch, create, patch, delete]}
  - {apiGroups: [""], resources: [secrets], verbs: [get, list, watch, create, patch]}
  - {apiGroups: [""], resources: [pods, persistentvolumeclaims], verbs: [get, list, watch, patch, delete]}
  - {apiGroups: [""], resources: [pods/eviction, events], verbs: [create]}
{{- include "slotwise.binding" (dict "root" . "kind" "ClusterRole" "name" $global "namespace" .Values.watchNamespace) }}
---
# To tell a worker or a volume that is gone for good from one that is only silent.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $global }}-workers
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, watch]}
  - {apiGroups: [""], resources: [persistentvolumes], verbs: [get]}
{{- include "slotwise.binding" (dict "root" . "kind" "ClusterRole" "name" (print $global "-workers")) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-lease
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - {apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [{{ $name }}], verbs: [get, patch, update]}
{{- include "slotwise.binding" (dict "root" . "kind" "Role" "name" (print $name "-lease") "namespace" .Release.Namespace) }}
