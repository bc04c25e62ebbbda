//! Requests: arrays of bulk strings, or inline lines.

use crate::number::parse_i64;
use crate::{reply, words};

/// The longest inline request, and the longest header line.
pub const MAX_INLINE_BYTES: usize = 64 * 1024;

/// How big a request may be.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    max_args: usize,
    max_bulk_bytes: usize,
    /// The limits that apply once the client has logged in, if it has not.
    bulk_bytes_after_login: Option<usize>,
}

impl Limits {
    const MAX_ARGS: usize = i32::MAX as usize;

    pub const fn new(max_bulk_bytes: usize) -> Limits {
        Limits { max_args: Self::MAX_ARGS, max_bulk_bytes, bulk_bytes_after_login: None }
    }

    /// Enough for AUTH and HELLO, so that a stranger cannot make us buffer much.
    pub const fn before_login(max_bulk_bytes: usize) -> Limits {
        Limits { max_args: 10, max_bulk_bytes: 16 * 1024, bulk_bytes_after_login: Some(max_bulk_bytes) }
    }
}

/// After one of these the stream cannot be trusted, and the connection is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooBig,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    ArrayHeaderTooBig,
    #[error("Protocol error: invalid multibulk length")]
    InvalidArrayLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    ArrayTooLongBeforeLogin,
    #[error("Protocol error: too big bulk count string")]
    BulkHeaderTooBig,
    #[error("Protocol error: expected '$', got '{0}'")]
    ExpectedBulk(char),
    #[error("Protocol error: invalid bulk length")]
    InvalidBulkLength,
    #[error("Protocol error: unauthenticated bulk length")]
    BulkTooLongBeforeLogin,
    #[error("Protocol error: invalid CRLF in request")]
    MissingCrlf,
}

/// What starts the input. `len` counts its bytes. A request may have no arguments, and is then skipped.
#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// Its arguments were appended to the caller's list, as slices of the input.
    Array {
        len: usize,
    },
    /// Its words may hold escapes, so they are copies.
    Inline {
        words: Vec<Vec<u8>>,
        len: usize,
    },
    Incomplete,
}

/// Parses one connection's requests without copying them.
#[derive(Debug, Default)]
pub struct RequestParser {
    /// How far an incomplete request was checked, so that one which arrives in many reads still takes linear time.
    unfinished: Option<Position>,
}

#[derive(Clone, Copy, Debug)]
struct Position {
    offset: usize,
    args_left: usize,
    /// Where the argument that is still arriving will end.
    awaited_end: usize,
}

impl RequestParser {
    /// How long the incomplete request is at least, if it is in the middle of an argument.
    pub fn expected_len(&self) -> Option<usize> {
        self.unfinished.filter(|at| at.awaited_end > at.offset).map(|at| at.awaited_end)
    }

    /// Parses the request at the start of `input`. After `Incomplete`, the next input starts with the same bytes.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        input: &'a [u8],
        args: &mut Vec<&'a [u8]>,
        limits: &Limits,
    ) -> Result<Parsed, ProtocolError> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return parse_inline(input),
        }
        if let Some(position) = &mut self.unfinished {
            if !read_bulks(input, position, limits, |_| ())? {
                return Ok(Parsed::Incomplete);
            }
            self.unfinished = None;
        }
        let Some(mut position) = read_array_header(input, limits)? else { return Ok(Parsed::Incomplete) };
        let args_before = args.len();
        let complete = read_bulks(input, &mut position, limits, |arg| args.push(arg));
        if complete == Ok(true) {
            return Ok(Parsed::Array { len: position.offset });
        }
        args.truncate(args_before);
        complete?;
        self.unfinished = Some(position);
        Ok(Parsed::Incomplete)
    }
}

#[cold]
fn parse_inline(input: &[u8]) -> Result<Parsed, ProtocolError> {
    match memchr::memchr(b'\n', input) {
        None if input.len() > MAX_INLINE_BYTES => Err(ProtocolError::InlineTooBig),
        None => Ok(Parsed::Incomplete),
        Some(end) => {
            let words = words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)?;
            Ok(Parsed::Inline { words, len: end + 1 })
        }
    }
}

#[inline]
fn read_array_header(input: &[u8], limits: &Limits) -> Result<Option<Position>, ProtocolError> {
    let (count, offset) = match read_header(input) {
        Header::Number(count, len) => (usize::try_from(count).unwrap_or(0), len),
        Header::Incomplete => return Ok(None),
        Header::TooBig => return Err(ProtocolError::ArrayHeaderTooBig),
        Header::NoNumber => return Err(ProtocolError::InvalidArrayLength),
    };
    match count {
        _ if count <= limits.max_args => Ok(Some(Position { offset, args_left: count, awaited_end: 0 })),
        ..=Limits::MAX_ARGS => Err(ProtocolError::ArrayTooLongBeforeLogin),
        _ => Err(ProtocolError::InvalidArrayLength),
    }
}

/// Whether the request's last argument was reached. `position` ends after the last whole one.
#[inline]
fn read_bulks<'a>(
    input: &'a [u8],
    position: &mut Position,
    limits: &Limits,
    mut found: impl FnMut(&'a [u8]),
) -> Result<bool, ProtocolError> {
    while position.args_left > 0 {
        let rest = input.get(position.offset..).unwrap_or_default();
        let (size, start) = match (rest.first(), read_header(rest)) {
            (Some(b'$'), Header::Number(size, len)) => (usize::try_from(size).unwrap_or(usize::MAX), len),
            (_, Header::Incomplete) => return Ok(false),
            (_, Header::TooBig) => return Err(ProtocolError::BulkHeaderTooBig),
            (Some(b'$') | None, _) => return Err(ProtocolError::InvalidBulkLength),
            (Some(&other), _) => return Err(ProtocolError::ExpectedBulk(char::from(other))),
        };
        if size > limits.max_bulk_bytes || size > isize::MAX as usize {
            let allowed_later = limits.bulk_bytes_after_login.is_some_and(|limit| size <= limit);
            return Err(if allowed_later {
                ProtocolError::BulkTooLongBeforeLogin
            } else {
                ProtocolError::InvalidBulkLength
            });
        }
        match rest[start..].split_at_checked(size) {
            Some((arg, [b'\r', b'\n', ..])) => found(arg),
            Some((_, [_, _, ..])) => return Err(ProtocolError::MissingCrlf),
            _ => {
                position.awaited_end = position.offset + start + size + 2;
                return Ok(false);
            }
        }
        position.offset += start + size + 2;
        position.args_left -= 1;
    }
    Ok(true)
}

enum Header {
    /// The number after the type byte, and the length of the line.
    Number(i64, usize),
    NoNumber,
    Incomplete,
    TooBig,
}

#[inline]
fn read_header(input: &[u8]) -> Header {
    let value = |digit: &u8| i64::from(digit - b'0');
    match input {
        [_, ones @ b'0'..=b'9', b'\r', b'\n', ..] => Header::Number(value(ones), 4),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Header::Number(value(tens) * 10 + value(ones), 5)
        }
        _ => read_long_header(input),
    }
}

fn read_long_header(input: &[u8]) -> Header {
    match memchr::memchr(b'\r', input).map(|end| input.split_at(end)) {
        None if input.len() > MAX_INLINE_BYTES => Header::TooBig,
        None | Some((_, [_])) => Header::Incomplete,
        Some((line @ [_, digits @ ..], [_, b'\n', ..])) => {
            parse_i64(digits).map_or(Header::NoNumber, |number| Header::Number(number, line.len() + 2))
        }
        Some(_) => Header::NoNumber,
    }
}

/// Appends a request to `out`.
pub fn encode_command(out: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    reply::header(out, b'*', args.len());
    for arg in args {
        reply::bulk(out, arg.as_ref());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITS: Limits = Limits::new(1 << 20);

    #[test]
    fn a_request_is_the_same_however_it_is_cut_into_reads() {
        let expected = [&b"SET"[..], b"", &[b'\n'; 123]];
        let mut input = Vec::new();
        encode_command(&mut input, &expected);
        for step in 1..input.len() {
            let (mut parser, mut args) = (RequestParser::default(), Vec::new());
            for end in (0..input.len()).step_by(step) {
                assert_eq!(parser.parse(&input[..end], &mut args, &LIMITS), Ok(Parsed::Incomplete));
            }
            assert_eq!(parser.parse(&input, &mut args, &LIMITS), Ok(Parsed::Array { len: input.len() }));
            assert_eq!(args, expected);
        }
    }

    #[test]
    fn an_inline_request_ends_at_its_line() {
        let parsed = RequestParser::default().parse(b"get 'a b'\r\nping", &mut Vec::new(), &LIMITS);
        assert_eq!(parsed, Ok(Parsed::Inline { words: vec![b"get".to_vec(), b"a b".to_vec()], len: 11 }));
    }

    #[test]
    fn a_malformed_request_names_its_fault() {
        let check = |input: &str, limits, error| {
            assert_eq!(RequestParser::default().parse(input.as_bytes(), &mut Vec::new(), &limits), Err(error));
        };
        check("*x\r\n", LIMITS, ProtocolError::InvalidArrayLength);
        check("*3000000000\r\n", LIMITS, ProtocolError::InvalidArrayLength);
        check("*1\r\nfoo\r\n", LIMITS, ProtocolError::ExpectedBulk('f'));
        check("*1\r\n$-1\r\n", LIMITS, ProtocolError::InvalidBulkLength);
        check("*1\r\n$2000000\r\n", LIMITS, ProtocolError::InvalidBulkLength);
        check("*1\r\n$1\r\nabc", LIMITS, ProtocolError::MissingCrlf);
        check("get \"a\n", LIMITS, ProtocolError::UnbalancedQuotes);
        check(&"a".repeat(70_000), LIMITS, ProtocolError::InlineTooBig);
        check(&format!("*{}", "1".repeat(70_000)), LIMITS, ProtocolError::ArrayHeaderTooBig);
        check("*11\r\n", Limits::before_login(1 << 20), ProtocolError::ArrayTooLongBeforeLogin);
        check("*1\r\n$16385\r\n", Limits::before_login(1 << 20), ProtocolError::BulkTooLongBeforeLogin);
    }
}
