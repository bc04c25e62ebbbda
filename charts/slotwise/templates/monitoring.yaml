{{- define "slotwise.monitoringMetadata" -}}
name: {{ .root.Release.Name | trunc 50 | trimSuffix "-" }}-{{ .name }}
namespace: {{ .root.Release.Namespace | quote }}
labels:
  {{- merge (dict) .labels (include "slotwise.labels" .root | fromYaml) | toYaml | nindent 2 }}
{{- end }}

{{- with .Values.monitoring.podMonitors }}
{{- if .enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "slotwise.monitoringMetadata" (dict "root" $ "name" "operator" "labels" .labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "slotwise.selector" $ | nindent 6 }}
  podMetricsEndpoints:
    - port: http
      interval: {{ .interval }}
      # A series about a cluster has that cluster's namespace, and not the operator's.
      honorLabels: true
      relabelings:
        - {action: replace, targetLabel: job, replacement: slotwise-operator}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  {{- include "slotwise.monitoringMetadata" (dict "root" $ "name" "nodes" "labels" .labels) | nindent 2 }}
spec:
  namespaceSelector:
    {{- with $.Values.watchNamespace }}
    matchNames: [{{ . | quote }}]
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchExpressions:
      - {key: slotwise.dev/cluster, operator: Exists}
      - {key: slotwise.dev/shard, operator: Exists}
  podMetricsEndpoints:
    - port: http
      interval: {{ .interval }}
      relabelings:
        # A sidecar may have a port of the same name.
        - {action: keep, sourceLabels: [__meta_kubernetes_pod_container_name], regex: node}
        - {action: replace, targetLabel: job, replacement: slotwise-nodes}
        - {action: replace, targetLabel: redis_cluster, sourceLabels: [__meta_kubernetes_pod_label_slotwise_dev_cluster]}
        - {action: replace, targetLabel: shard, sourceLabels: [__meta_kubernetes_pod_label_slotwise_dev_shard]}
{{- end }}
{{- end }}

{{- with .Values.monitoring.alerts }}
{{- if .enabled }}
{{- $alerts := . }}
{{- $names := list }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "slotwise.monitoringMetadata" (dict "root" $ "name" "alerts" "labels" .labels) | nindent 2 }}
spec:
  groups:
    {{- range ($.Files.Get "files/alerts.yaml" | fromYaml).groups }}
    {{- $rules := list }}
    {{- range $rule := .rules }}
    {{- $names = append $names .alert }}
    {{- $_ := mergeOverwrite .labels $alerts.alertLabels }}
    {{- with $alerts.runbookUrl }}
    {{- $_ := set $rule.annotations "runbook_url" (printf "%s#%s" . (lower $rule.alert)) }}
    {{- end }}
    {{- if not (has .alert $alerts.disabled) }}{{ $rules = append $rules . }}{{ end }}
    {{- end }}
    - name: {{ .name }}
      rules:
        {{- toYaml $rules | nindent 8 }}
    {{- end }}
{{- range .disabled }}
{{- if not (has . $names) }}{{ fail (printf "monitoring.alerts.disabled: there is no alert %q" .) }}{{ end }}
{{- end }}
{{- end }}
{{- end }}

{{- with .Values.monitoring.dashboard }}
{{- if .enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "slotwise.monitoringMetadata" (dict "root" $ "name" "dashboard" "labels" .labels) | nindent 2 }}
data:
  slotwise.json: |
    {{- $.Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
{{- end }}
