//! Bus messages, gossip, epochs, elections and routing.
//!
//! [`Cluster`] is one node's side of the protocol, with no I/O. Its driver reports what happened with the `handle_*`
//! methods, each with the time, and carries out what the `poll_*` methods give back. The command thread routes by an
//! immutable [`View`], and reports the state of its data as a [`Progress`]. [`Shared`] joins the two threads.

mod auth;
mod cluster;
mod external;
mod id;
mod id_map;
mod link;
mod node;
mod nodes_conf;
mod outbox;
mod progress;
mod roster;
mod settings;
mod shared;
mod slot_map;
mod time;
mod view;
pub mod wire;

pub use cluster::{AdminError, Cluster, FailoverMode, Info, LinkInfo, Publication, ResetMode, SlotChange, Traffic};
pub use external::ExternalAddress;
pub use id::{Epoch, NodeId, ShardId};
pub use link::{CloseReason, Direction, LinkId};
pub use node::{Node, Ports, Role};
pub use nodes_conf::{NodesConf, NodesConfError};
pub use outbox::{Action, Save};
pub use progress::{History, PauseId, PrimaryLink, Progress};
pub use roster::Member;
pub use settings::{EndpointKind, Secrets, Settings};
pub use shared::{ClusterGuard, Shared};
pub use slot_map::{Move, SlotMap};
pub use time::Timestamp;
pub use view::{Access, Endpoint, Presence, Refusal, Tenure, Upstream, View, Witness};
