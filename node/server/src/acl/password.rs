//! Passwords, of which only the SHA-256 is kept.

use std::fmt;

use data_encoding::HEXLOWER;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Eq)]
pub struct PasswordHash([u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> PasswordHash {
        PasswordHash(Sha256::digest(password).into())
    }

    /// From 64 lower-case hexadecimal digits.
    pub fn parse(hex: &[u8]) -> Option<PasswordHash> {
        HEXLOWER.decode(hex).ok()?.try_into().ok().map(PasswordHash)
    }
}

impl PartialEq for PasswordHash {
    /// Takes the same time wherever the two differ.
    fn eq(&self, other: &PasswordHash) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Display for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&HEXLOWER.encode(&self.0))
    }
}
