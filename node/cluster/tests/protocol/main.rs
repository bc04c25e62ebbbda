//! The protocol's rules, each as a short story on an in-memory network.

mod failover;
mod formats;
mod membership;
mod network;
mod restart;
mod slots;
