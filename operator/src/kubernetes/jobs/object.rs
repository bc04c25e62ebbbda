//! The Job object. Its pod passes the `restricted` Pod Security level.

use kube::{Resource, ResourceExt};
use serde_json::{Value, json};
use slotwise_access::User;
use slotwise_api::{Quantity, S3, names};

use super::Scene;
use crate::blueprint::digest;
use crate::kubernetes::pod;

pub const CONTAINER: &str = "job";

const CREDENTIALS_DIR: &str = "/etc/slotwise-s3";
const CA_DIR: &str = "/etc/slotwise-s3-ca";
const OUTCOME_FILE: &str = "/dev/termination-log";

/// For the parts of uploads. The rest of the limit is for the biggest key, which is held whole.
const BUFFER_BYTES: u64 = 128 << 20;

/// Its log can be read for that long. Deleting the files of a backup is tried again once its Job is gone.
const KEPT_SECONDS: u32 = 6 * 60 * 60;

#[derive(Clone, Copy)]
pub enum Task<'a> {
    Backup,
    Restore { files: &'a [String] },
    Discard,
}

impl Task<'_> {
    fn word(self) -> &'static str {
        match self {
            Task::Backup => "backup",
            Task::Restore { .. } => "restore",
            Task::Discard => "discard",
        }
    }

    /// Within the 63 characters of a label, however long the owner's name is.
    pub fn job_name(self, cluster: &str, owner: &impl Resource, attempt: u32) -> String {
        format!("{cluster}-{}-{}-{attempt}", self.word(), &digest(owner.uid().unwrap_or_default())[..7])
    }
}

/// It runs the operator's own image, whose arguments these are, and never one that the resource names.
pub fn job(scene: Scene, task: Task, owner: &impl Resource<DynamicType = ()>, attempt: u32, s3: &S3) -> Value {
    let objects = scene.children.objects;
    let spec = &objects.resource.spec;
    let mut args = vec![task.word().to_owned(), format!("--outcome={OUTCOME_FILE}")];
    args.push(format!("--log-format={}", scene.children.context.options.log_format));
    let (mut volumes, mut mounts) = (Vec::new(), Vec::new());
    let mut mount = |volume: Value, path: &str| {
        mounts.push(json!({"name": volume["name"], "mountPath": path, "readOnly": true}));
        volumes.push(volume);
    };

    args.extend([format!("--bucket={}", s3.bucket), format!("--prefix={}", s3.folder())]);
    args.extend(s3.endpoint.iter().map(|endpoint| format!("--endpoint={endpoint}")));
    args.extend(s3.region.iter().map(|region| format!("--region={region}")));
    // Optional, so that the Job starts and says which Secret is missing.
    if let Some(secret) = &s3.credentials_secret {
        args.push(format!("--credentials={CREDENTIALS_DIR}"));
        mount(json!({"name": "s3", "secret": {"secretName": secret, "optional": true}}), CREDENTIALS_DIR);
    }
    if let Some(secret) = &s3.ca_secret {
        args.push(format!("--ca={CA_DIR}/ca.crt"));
        let items = [json!({"key": "ca.crt", "path": "ca.crt"})];
        mount(json!({"name": "s3-ca", "secret": {"secretName": secret, "optional": true, "items": items}}), CA_DIR);
    }
    if !matches!(task, Task::Discard) {
        args.push(format!("--access={}", slotwise_access::DIRECTORY));
        mount(slotwise_access::volume(&objects.name, User::Backup), slotwise_access::DIRECTORY);
        let members = scene.pass.seen.members.iter();
        args.extend(
            members.filter_map(|it| Some(format!("--member={}={}", it.id.name(&objects.name), it.host.address?))),
        );
    }
    if let Task::Restore { files } = task {
        args.extend(files.iter().map(|file| format!("--file={file}")));
    }

    // Not the cluster's own label, by which its Services select their pods.
    let mut labels = spec.pod_template.metadata.labels.clone();
    let own = [
        (names::JOB_OF_LABEL, objects.name.as_str()),
        ("app.kubernetes.io/name", "slotwise"),
        ("app.kubernetes.io/instance", &objects.name),
        ("app.kubernetes.io/component", task.word()),
        (names::MANAGED_BY_LABEL, names::MANAGER),
    ];
    labels.extend(own.map(|(key, value)| (key.to_owned(), value.to_owned())));

    let limits = &spec.resources.limits;
    let cpu_limit = limits.cpu.as_ref().map(Quantity::to_string);
    let container = json!({
        "name": CONTAINER,
        "image": scene.children.context.options.image,
        "imagePullPolicy": objects.pull_policy,
        "command": ["/usr/local/bin/slotwise-operator"],
        // Kubernetes would expand $(NAME) in a user's text.
        "args": args.iter().map(|arg| arg.replace('$', "$$")).collect::<Vec<_>>(),
        "resources": {
            "requests": {"memory": BUFFER_BYTES.to_string(), "cpu": cpu_limit.as_deref().unwrap_or("100m")},
            "limits": {"memory": limits.memory.amount().unwrap_or(0).saturating_add(BUFFER_BYTES).to_string(), "cpu": cpu_limit},
        },
        "terminationMessagePath": OUTCOME_FILE,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "volumeMounts": mounts,
        "securityContext": pod::container_restrictions(),
    });
    json!({
        "metadata": {
            "name": task.job_name(&objects.name, owner, attempt),
            "labels": labels,
            "ownerReferences": [owner.controller_owner_ref(&())],
        },
        "spec": {
            // The operator tries again itself, with the members' addresses of that time.
            "backoffLimit": 0,
            "ttlSecondsAfterFinished": KEPT_SECONDS,
            "template": {
                "metadata": {"labels": labels, "annotations": spec.pod_template.metadata.annotations},
                "spec": {
                    "restartPolicy": "Never",
                    "containers": [container],
                    "volumes": volumes,
                    "serviceAccountName": s3.service_account_name,
                    "automountServiceAccountToken": false,
                    "enableServiceLinks": false,
                    "securityContext": pod::security_context(objects),
                    "nodeSelector": spec.placement.node_selector,
                    "tolerations": spec.placement.tolerations,
                    "imagePullSecrets": spec.pod_template.spec.image_pull_secrets,
                },
            },
        },
    })
}
