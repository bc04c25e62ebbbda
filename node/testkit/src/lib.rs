//! Starts real servers for tests and speaks to them.
