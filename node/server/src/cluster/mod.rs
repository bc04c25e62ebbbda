//! The node as a member of a cluster.

use slotwise_commands::Flags;

use crate::Server;
use crate::dispatch::{Refusal, Request};
use crate::part::Part;
use crate::pubsub::Topic;

pub const PART: Part = Part::IDLE;

#[derive(Debug)]
pub struct ClusterMode {}

/// Whether this node serves the request's keys.
#[inline]
pub fn route(_: &mut Server, _: &Request, _: Flags) -> Result<(), Refusal> {
    Ok(())
}

pub fn publish(_: &mut Server, _: Topic, _channel: &[u8], _message: &[u8]) {}

pub fn readiness(_: &Server) -> Result<(), &'static str> {
    Ok(())
}

/// Called every turn after SIGTERM, until it says that the node may go.
pub fn leave(_: &mut Server) -> bool {
    true
}

/// The shutdown is off.
pub fn stay(_: &mut Server) {}
