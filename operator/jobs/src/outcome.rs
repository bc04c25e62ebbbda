//! How a Job ended. It is the Job's last word, which the operator reads from the pod and puts in a status.

use std::fmt;

use serde::{Deserialize, Serialize};
use slotwise_resp::words::printable;

/// Kubernetes cuts a pod's last word at 4096 bytes, and JSON may spend six on a character.
const MAX_MESSAGE_CHARS: usize = 600;

pub type Outcome<T = Summary> = Result<T, Failure>;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Summary {
    pub files: u32,
    pub bytes: u64,
    pub keys: u64,
    /// Those of the keys that have no expiry time, and so can be counted again later.
    pub lasting_keys: u64,
    /// Something that the user should know, though all went well.
    pub remark: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{reason}: {message}")]
pub struct Failure {
    pub reason: Reason,
    pub message: String,
}

impl Failure {
    pub(crate) fn other_database(key: &[u8], database: u64) -> Failure {
        let message =
            format!("key \"{}\" is in database {database}, and a cluster has only database 0", printable(key));
        Reason::UnsupportedData.because(message)
    }
    /// Says what was being worked on.
    pub(crate) fn about(self, subject: impl fmt::Display) -> Failure {
        self.reason.because(format_args!("{subject}: {}", self.message))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reason {
    /// A setting, or what a Secret holds, makes no sense.
    InvalidStorage,
    CredentialsMissing,
    BucketUnreachable,
    AccessDenied,
    /// The bucket, or a file in it.
    NotFound,
    /// Any other refusal by the storage.
    StorageFailed,
    BackupDamaged,
    /// Sound data that this cluster has no place for.
    UnsupportedData,
    DuplicateKeys,
    DataWouldNotFit,
    /// A node did not answer, or roles or slots changed.
    ClusterUnsteady,
    /// The server that is being imported: its name, the connection or the certificate.
    SourceUnreachable,
    /// It refused the login, or a command that the import needs.
    SourceRefused,
    /// It can't go on from where the copy is, or its slots have moved.
    SourceChanged,
    /// It has lost most of the keys that the last attempt copied.
    SourceShrank,
    JobInterrupted,
    JobNotStarted,
}

impl Reason {
    pub fn because(self, message: impl fmt::Display) -> Failure {
        let printable = |character: char| if character.is_control() { ' ' } else { character };
        Failure { reason: self, message: message.to_string().chars().take(MAX_MESSAGE_CHARS).map(printable).collect() }
    }

    /// It may well go away with nobody's help.
    pub fn is_passing(self) -> bool {
        use Reason::*;
        matches!(self, BucketUnreachable | StorageFailed | ClusterUnsteady | JobInterrupted)
    }

    /// It lies in the data, and only reading the data again can tell whether it is gone.
    pub fn is_in_the_data(self) -> bool {
        use Reason::*;
        matches!(self, BackupDamaged | UnsupportedData | DuplicateKeys | DataWouldNotFit | SourceShrank)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
