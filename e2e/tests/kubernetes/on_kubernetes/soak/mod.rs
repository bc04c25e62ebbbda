//! The slower cases, which only `make soak` runs.

mod autoscaling;
mod backups;
mod chaos;
mod fitting;
mod operating;
mod platforms;
mod repairs;
mod reshaping;
mod secrets;
mod sentinel;
mod slow_syncs;
mod workers;
