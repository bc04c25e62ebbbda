//! How the operator, its Jobs and its plugin reach a cluster's nodes: over TLS if the cluster has it, and as which
//! user. All of it comes from the cluster's Secret `NAME-access`.

mod secret;
mod stream;
mod user;

pub use secret::{Access, CA_KEY, CERTIFICATE_KEY, DIRECTORY, HOST_KEY, PRIVATE_KEY, volume};
pub use stream::{Duplex, Stream, multiplex};
pub use user::User;
