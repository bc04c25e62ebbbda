//! The planner and the status, case by case. Each starts from a settled cluster and changes one thing.

mod balancing;
mod changes;
mod durability;
mod forecasts;
mod repairs;
mod scene;
mod sentinels;
