//! The operator's real planner on simulated nodes, with a model of pods and volumes.

mod pods;
mod scenario;

pub use scenario::{operate, operate_durably};
