//! Limits on the memory that clients hold.

use std::time::Duration;

use slotwise_resp::number::parse_i64;

use crate::format::{Format, Own, Shape, only, spaced, with_unit};
use crate::{Invalid, parse_memory};

/// When a client that does not read its replies is dropped. Zero bytes turn a limit off.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct OutputBufferLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    /// How long the buffer may stay above `soft_bytes`.
    pub soft_period: Duration,
}

/// `client-output-buffer-limit`, by class of client.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OutputBufferLimits {
    pub normal: OutputBufferLimit,
    pub replica: OutputBufferLimit,
    pub pubsub: OutputBufferLimit,
}

impl Default for OutputBufferLimits {
    fn default() -> Self {
        let soft_period = Duration::from_secs(60);
        Self {
            normal: OutputBufferLimit::default(),
            replica: OutputBufferLimit { hard_bytes: 256 << 20, soft_bytes: 64 << 20, soft_period },
            pubsub: OutputBufferLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_period },
        }
    }
}

impl OutputBufferLimit {
    fn parse(hard: &[u8], soft: &[u8], seconds: &[u8]) -> Option<Self> {
        let soft_period = Duration::from_secs(parse_i64(seconds)?.try_into().ok()?);
        Some(Self { hard_bytes: parse_memory(hard)?, soft_bytes: parse_memory(soft)?, soft_period })
    }

    fn words(&self, class: &str, size: fn(u64) -> String) -> [String; 4] {
        [class.to_owned(), size(self.hard_bytes), size(self.soft_bytes), self.soft_period.as_secs().to_string()]
    }
}

impl Format<OutputBufferLimits> for Own {
    const SHAPE: Shape = Shape::Many;

    /// Classes that are not named keep their limits.
    fn assign(&self, field: &mut OutputBufferLimits, words: &[&[u8]]) -> Result<(), Invalid> {
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".into());
        };
        let mut limits = *field;
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_slice() {
                b"normal" => &mut limits.normal,
                b"replica" | b"slave" => &mut limits.replica,
                b"pubsub" => &mut limits.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            *limit = OutputBufferLimit::parse(hard, soft, seconds)
                .ok_or("Error in hard, soft or soft_seconds setting in buffer limit configuration.")?;
        }
        *field = limits;
        Ok(())
    }

    fn print(&self, field: &OutputBufferLimits) -> Vec<u8> {
        let classes = [("normal", field.normal), ("slave", field.replica), ("pubsub", field.pubsub)];
        spaced(classes.iter().flat_map(|(class, limit)| limit.words(class, |bytes| bytes.to_string())))
    }

    fn file_words(&self, field: &OutputBufferLimits) -> Vec<Vec<Vec<u8>>> {
        let classes = [("normal", field.normal), ("replica", field.replica), ("pubsub", field.pubsub)];
        classes.iter().map(|(class, limit)| limit.words(class, with_unit).map(String::into_bytes).into()).collect()
    }
}

/// `maxmemory-clients`: how much memory all clients together may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(u64),
    /// Of `maxmemory`.
    Percent(u8),
}

impl ClientMemoryLimit {
    /// The limit in bytes, if there is one.
    pub fn bytes(self, maxmemory: u64) -> Option<u64> {
        let bytes = match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => {
                u64::try_from(u128::from(maxmemory) * u128::from(percent) / 100).unwrap_or(u64::MAX)
            }
        };
        (bytes != 0).then_some(bytes)
    }
}

impl Format<ClientMemoryLimit> for Own {
    fn assign(&self, field: &mut ClientMemoryLimit, words: &[&[u8]]) -> Result<(), Invalid> {
        let word = only(words)?;
        *field = match word.strip_suffix(b"%").and_then(parse_i64) {
            Some(percent @ 1..=100) => ClientMemoryLimit::Percent(percent as u8),
            Some(0) => ClientMemoryLimit::Bytes(0),
            Some(101..) => return Err("percentage argument must be less or equal to 100".into()),
            _ => ClientMemoryLimit::Bytes(parse_memory(word).ok_or("argument must be a memory or percent value")?),
        };
        Ok(())
    }

    fn print(&self, field: &ClientMemoryLimit) -> Vec<u8> {
        match field {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into_bytes(),
            ClientMemoryLimit::Percent(percent) => format!("{percent}%").into_bytes(),
        }
    }
}
