//! From observed state to the next steps.
