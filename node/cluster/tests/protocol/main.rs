//! The protocol's rules, each as a short story on an in-memory network.

mod disk;
mod failover;
mod formats;
mod membership;
mod misbehaviour;
mod network;
mod restart;
mod slots;
