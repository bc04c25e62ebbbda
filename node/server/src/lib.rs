//! One node with no I/O.
