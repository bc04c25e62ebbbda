{{- /* A template and not a file in crds/, which Helm would never upgrade. */ -}}
{{- if .Values.crds.install }}
{{ .Files.Get "files/redisclusters.yaml" | replace "\nmetadata:\n" "\nmetadata:\n  annotations:\n    helm.sh/resource-policy: keep\n" }}
{{- end }}
