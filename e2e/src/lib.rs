//! Drives a real cluster through kubectl and helm.
