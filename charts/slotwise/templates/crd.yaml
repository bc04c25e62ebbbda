{{- /* A template and not a file in crds/, which Helm would never upgrade. */ -}}
{{- if .Values.crds.install }}
{{- range list "redisclusters" "redisbackups" }}
---
{{ $.Files.Get (printf "files/%s.yaml" .) | replace "\nmetadata:\n" "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n" }}
{{- end }}
{{- end }}
