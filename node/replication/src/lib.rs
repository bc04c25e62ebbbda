//! The backlog and both ends of PSYNC.
