{{- define "slotwise.name" -}}
{{ .Release.Name | trunc 54 | trimSuffix "-" }}-operator
{{- end }}

{{/* For objects outside any namespace, which two releases of one name must not share. */}}
{{- define "slotwise.globalName" -}}
{{ include "slotwise.name" . }}-{{ .Release.Namespace }}
{{- end }}

{{- define "slotwise.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}{{ with .Values.image.digest }}@{{ . }}{{ end }}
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
