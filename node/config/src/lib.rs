//! One directive table and its parser.
