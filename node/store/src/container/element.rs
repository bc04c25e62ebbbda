//! An immutable byte string that is cheap to clone: short ones are inline, long ones are shared.

use std::ops::Deref;
use std::sync::Arc;

use super::{ARC_HEADER_BYTES, block_size};

/// What fits beside the tag and the length in the 24 bytes that the shared form takes anyway.
const INLINE_BYTES: usize = 22;

#[derive(Clone)]
pub(crate) enum Element {
    Inline { len: u8, bytes: [u8; INLINE_BYTES] },
    Shared(Arc<[u8]>),
}

impl Element {
    pub fn new(content: &[u8]) -> Self {
        if content.len() > INLINE_BYTES {
            return Self::Shared(content.into());
        }
        let mut bytes = [0; INLINE_BYTES];
        bytes[..content.len()].copy_from_slice(content);
        Self::Inline { len: content.len() as u8, bytes }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline { .. } => 0,
            Self::Shared(bytes) => block_size(ARC_HEADER_BYTES + bytes.len()),
        }
    }
}

impl Deref for Element {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline { len, bytes } => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}
