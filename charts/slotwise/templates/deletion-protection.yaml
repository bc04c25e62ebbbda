{{- /* A finalizer could only delay a deletion. A policy refuses it, and works with the operator down. */ -}}
{{- if .Values.crds.install }}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: deletion-protection.slotwise.dev
  annotations:
    helm.sh/resource-policy: keep
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
spec:
  matchConstraints:
    resourceRules:
      - apiGroups: [slotwise.dev]
        apiVersions: [v1]
        resources: [redisclusters]
        operations: [DELETE]
  validations:
    - expression: "!oldObject.spec.deletionProtection"
      message: spec.deletionProtection is true; set it to false first
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: deletion-protection.slotwise.dev
  annotations:
    helm.sh/resource-policy: keep
  labels:
    {{- include "slotwise.labels" . | nindent 4 }}
spec:
  policyName: deletion-protection.slotwise.dev
  validationActions: [Deny]
{{- end }}
