//! Values of several words: addresses, save points and lists of numbers.

use std::fmt;
use std::time::Duration;

use slotwise_resp::number::parse_i64;

use crate::Invalid;
use crate::format::{Format, Own, Shape, spaced, utf8};

/// A lone `""` spells the empty list.
fn items<'a>(words: &'a [&'a [u8]]) -> &'a [&'a [u8]] {
    if matches!(words, [b""]) { &[] } else { words }
}

/// One address of `bind`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BindAddress {
    /// An IP address, a host name, `*` (every IPv4 address) or `::*` (every IPv6 address).
    pub host: String,
    /// Written with a leading `-`: the node starts even if this machine lacks the address.
    pub optional: bool,
}

impl BindAddress {
    const MOST: usize = 16;

    pub fn new(word: &str) -> Self {
        Self { host: word.strip_prefix('-').unwrap_or(word).to_owned(), optional: word.starts_with('-') }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

impl Format<Vec<BindAddress>> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut Vec<BindAddress>, words: &[&[u8]]) -> Result<(), Invalid> {
        if words.len() > BindAddress::MOST {
            return Err("Too many bind addresses specified.".into());
        }
        *field = items(words).iter().map(|word| utf8(word).map(BindAddress::new)).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn print(&self, field: &Vec<BindAddress>) -> Vec<u8> {
        spaced(field)
    }
}

/// The primary that `replicaof` names.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PrimaryAddress {
    pub host: String,
    pub port: u16,
}

impl Format<Option<PrimaryAddress>> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut Option<PrimaryAddress>, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = match words {
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [host, port] => {
                let port = utf8(port)?.parse().map_err(|_| "Invalid master port")?;
                Some(PrimaryAddress { host: utf8(host)?.to_owned(), port })
            }
            _ => return Err(Invalid::argument_count()),
        };
        Ok(())
    }

    fn print(&self, field: &Option<PrimaryAddress>) -> Vec<u8> {
        field.as_ref().map(|PrimaryAddress { host, port }| format!("{host} {port}").into_bytes()).unwrap_or_default()
    }

    fn file_words(&self, field: &Option<PrimaryAddress>) -> Vec<Vec<Vec<u8>>> {
        field.iter().map(|PrimaryAddress { host, port }| vec![host.clone().into(), port.to_string().into()]).collect()
    }
}

/// One rule of `save`: take a snapshot once this long has passed and this many changes have been made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SavePoint {
    pub after: Duration,
    pub changes: u64,
}

impl SavePoint {
    pub const fn new(seconds: u64, changes: u64) -> Self {
        Self { after: Duration::from_secs(seconds), changes }
    }

    fn parse(pair: &[&[u8]]) -> Option<Self> {
        let count = |word| u64::try_from(parse_i64(word)?).ok();
        let [seconds, changes] = pair else { return None };
        Some(Self::new(count(seconds).filter(|seconds| *seconds > 0)?, count(changes)?))
    }

    fn words(&self) -> [String; 2] {
        [self.after.as_secs().to_string(), self.changes.to_string()]
    }
}

impl Format<Vec<SavePoint>> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut Vec<SavePoint>, words: &[&[u8]]) -> Result<(), Invalid> {
        let points: Option<_> = items(words).chunks(2).map(SavePoint::parse).collect();
        *field = points.ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn print(&self, field: &Vec<SavePoint>) -> Vec<u8> {
        spaced(field.iter().flat_map(SavePoint::words))
    }

    fn file_words(&self, field: &Vec<SavePoint>) -> Vec<Vec<Vec<u8>>> {
        if field.is_empty() {
            return vec![vec![Vec::new()]];
        }
        field.iter().map(|point| point.words().map(String::into_bytes).into()).collect()
    }
}

/// `latency-tracking-info-percentiles`.
impl Format<Vec<f64>> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut Vec<f64>, words: &[&[u8]]) -> Result<(), Invalid> {
        let percentile = |word: &&[u8]| match utf8(word)?.parse::<f64>() {
            Ok(percentile @ 0.0..=100.0) => Ok(percentile),
            Ok(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into()),
            Err(_) => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        *field = items(words).iter().map(percentile).collect::<Result<_, Invalid>>()?;
        Ok(())
    }

    fn print(&self, field: &Vec<f64>) -> Vec<u8> {
        spaced(field)
    }
}

/// `oom-score-adj-values`.
impl Format<[i16; 3]> for Own {
    const SHAPE: Shape = Shape::Many;

    fn assign(&self, field: &mut [i16; 3], words: &[&[u8]]) -> Result<(), Invalid> {
        let [primary, replica, child] = words else { return Err(Invalid::argument_count()) };
        let score = |word| match parse_i64(word) {
            Some(score @ -2000..=2000) => Ok(score as i16),
            _ => Err("Invalid oom-score-adj-values, elements must be between -2000 and 2000."),
        };
        *field = [score(primary)?, score(replica)?, score(child)?];
        Ok(())
    }

    fn print(&self, field: &[i16; 3]) -> Vec<u8> {
        spaced(field)
    }
}
