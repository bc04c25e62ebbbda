{{- define "slotwise.name" -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-operator
{{- end }}

{{/* For objects outside any namespace, which two releases of one name must not share. */}}
{{- define "slotwise.globalName" -}}
{{ include "slotwise.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "slotwise.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion }}
{{- /* A number in a values file is a float, which would be printed with an exponent. */}}
{{- if kindIs "float64" $tag }}{{ $tag = int64 $tag }}{{ end -}}
{{ .Values.image.repository }}:{{ $tag }}{{ with .Values.image.digest }}@{{ . }}{{ end }}
{{- end }}

{{- define "slotwise.selector" -}}
app.kubernetes.io/name: slotwise-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "slotwise.labels" -}}
{{ include "slotwise.selector" . }}
app.kubernetes.io/component: operator
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
{{- end }}
