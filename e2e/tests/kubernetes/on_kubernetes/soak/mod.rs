//! The slower cases, which only `make soak` runs.

mod autoscaling;
mod backups;
mod balancing;
mod chaos;
mod claims;
mod durability;
mod filling;
mod fitting;
mod imports;
mod monitoring;
mod operating;
mod platforms;
mod plugin;
mod repairs;
mod reshaping;
mod secrets;
mod sentinel;
mod slow_syncs;
mod upgrade;
mod workers;
