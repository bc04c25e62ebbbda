//! The subcommands that Jobs run. They need no Kubernetes, so they also serve by hand.

use std::path::PathBuf;

use anyhow::Context as _;
use slotwise_access::User;
use slotwise_jobs::{
    Bucket, Credentials, Endpoint, Login, Member, Method, Nodes, Outcome, Place, Reason, Request, Source, Tls,
};

#[derive(clap::Subcommand)]
pub enum Task {
    /// Write a backup of a cluster to a folder of a bucket
    Backup {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        cluster: Cluster,
    },
    /// Load a backup, or plain RDB files, into a cluster
    Restore {
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        cluster: Cluster,
        /// A plain RDB file in the folder [default: the files of its manifest]
        #[arg(long = "file", value_name = "NAME")]
        files: Vec<String>,
    },
    /// Delete the backup in a folder of a bucket
    Discard {
        #[command(flatten)]
        options: Options,
    },
    /// Fill a cluster whose import-phase is copying from a running Redis or Valkey, until it is off
    Import {
        #[command(flatten)]
        origin: Origin,
        #[command(flatten)]
        cluster: Cluster,
    },
}

#[derive(clap::Args)]
pub struct Origin {
    /// A single server's primary, or any node of a cluster
    #[arg(long)]
    host: String,
    /// Its port
    #[arg(long, default_value_t = slotwise_api::names::CLIENT_PORT)]
    port: u16,
    /// An ACL user of the source
    #[arg(long, requires = "password_file")]
    user: Option<String>,
    /// A file with the password for the source
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Use TLS, and expect this name in the source's certificates
    #[arg(long, value_name = "NAME")]
    tls_name: Option<String>,
    /// A folder with ca.crt, with tls.crt and tls.key, or with all three
    #[arg(long, value_name = "FOLDER", requires = "tls_name")]
    tls_folder: Option<PathBuf>,
    /// Copy once with SCAN and DUMP, and follow no writes
    #[arg(long)]
    scan: bool,
    /// Delete what the cluster holds, even if the source has less than half as many keys
    #[arg(long)]
    accept_fewer_keys: bool,
    /// A number to mark its reports with
    #[arg(long, default_value_t = 1)]
    attempt: u32,
    /// Where to leave the outcome, in JSON
    #[arg(long, value_name = "FILE")]
    outcome: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Options {
    /// The bucket's name
    #[arg(long)]
    bucket: String,
    /// The folder in it
    #[arg(long, default_value = "")]
    prefix: String,
    /// The storage's URL [default: Amazon's for the region]
    #[arg(long)]
    endpoint: Option<String>,
    /// The bucket's region [default: us-east-1]
    #[arg(long)]
    region: Option<String>,
    /// A folder with the files AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY [default: workload identity]
    #[arg(long, value_name = "FOLDER")]
    credentials: Option<PathBuf>,
    /// Certificates to trust for the endpoint, beside the public ones
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Where to leave the outcome, in JSON
    #[arg(long, value_name = "FILE")]
    outcome: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Cluster {
    /// Once for each member, whatever its role
    #[arg(long = "member", value_name = "NAME=IP:PORT", required = true)]
    members: Vec<Member>,
    /// A folder with the keys of the cluster's Secret NAME-access [default: no password and no TLS]
    #[arg(long, value_name = "FOLDER")]
    access: Option<PathBuf>,
}

pub async fn run(task: Task) -> anyhow::Result<()> {
    let outcome = tokio::select! {
        outcome = task.perform() => outcome,
        () = crate::termination()? => Err(Reason::JobInterrupted.because("it was asked to stop")),
    };
    let path = match &task {
        Task::Backup { options, .. } | Task::Restore { options, .. } | Task::Discard { options } => &options.outcome,
        Task::Import { origin, .. } => &origin.outcome,
    };
    if let Some(path) = path {
        std::fs::write(path, serde_json::to_vec(&outcome)?).with_context(|| format!("writing {}", path.display()))?;
    }
    let summary = outcome?;
    let remark = summary.remark.map(|remark| format!("; {remark}")).unwrap_or_default();
    tracing::info!("done: {} keys and {} files{remark}", summary.keys, summary.files);
    Ok(())
}

impl Task {
    async fn perform(&self) -> Outcome {
        match self {
            Task::Backup { options, cluster } => {
                slotwise_jobs::back_up(&cluster.nodes(User::Backup), &options.bucket()?).await
            }
            Task::Restore { options, cluster, files } => {
                slotwise_jobs::restore(&options.bucket()?, files, &cluster.nodes(User::Backup)).await
            }
            Task::Discard { options } => options.bucket()?.discard_backup().await,
            Task::Import { origin, cluster } => {
                let method = if origin.scan { Method::Scan } else { Method::Follow };
                let request = Request { method, attempt: origin.attempt, accepts_fewer_keys: origin.accept_fewer_keys };
                slotwise_jobs::import(&origin.source()?, request, &cluster.nodes(User::Import)).await
            }
        }
    }
}

impl Origin {
    fn source(&self) -> Outcome<Source> {
        let login = self.password_file.clone().map(|password_file| Login { user: self.user.clone(), password_file });
        let tls = self.tls_name.clone().map(|name| Tls { name, folder: self.tls_folder.clone() });
        let first = Endpoint { host: self.host.clone(), port: self.port };
        Source::new(first, login, tls)
    }
}

impl Options {
    fn bucket(&self) -> Outcome<Bucket> {
        let credentials =
            self.credentials.as_deref().map_or_else(Credentials::of_workload, Credentials::from_directory)?;
        let missing =
            |_| Reason::CredentialsMissing.because("the Secret that caSecret names does not exist, or has no ca.crt");
        let authorities = self.ca.as_ref().map(std::fs::read).transpose().map_err(missing)?;
        let (bucket, prefix) = (self.bucket.clone(), self.prefix.clone());
        let place = Place { bucket, prefix, endpoint: self.endpoint.clone(), region: self.region.clone() };
        Bucket::open(place, credentials, authorities.as_deref())
    }
}

impl Cluster {
    fn nodes(&self, user: User) -> Nodes {
        Nodes { members: self.members.clone(), access_folder: self.access.clone(), user }
    }
}
