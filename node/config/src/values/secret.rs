//! Values that must not reach a log.

use std::fmt;
use std::ops::Deref;

use crate::format::{Format, Own, Shape};
use crate::{Invalid, setting};

/// A password or shared secret: any bytes, which `Debug` does not show.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(Vec<u8>);

impl Secret {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Secret {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(redacted)")
    }
}

/// A list of secrets in which the word `""` stands for having none.
impl Format<Vec<Option<Secret>>> for Own {
    const SHAPE: Shape = Shape::Quoted;

    fn assign(&self, field: &mut Vec<Option<Secret>>, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = words.iter().map(|word| (!word.is_empty()).then(|| Secret::new(*word))).collect();
        Ok(())
    }

    fn print(&self, field: &Vec<Option<Secret>>) -> Vec<u8> {
        crate::format::spaced(field.iter().map(|secret| setting::word(secret.as_deref().unwrap_or_default())))
    }

    fn file_words(&self, field: &Vec<Option<Secret>>) -> Vec<Vec<Vec<u8>>> {
        vec![field.iter().map(|secret| secret.as_deref().unwrap_or_default().to_vec()).collect()]
    }
}
