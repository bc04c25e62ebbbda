//! Replies, encoded straight into the buffer that goes to the socket.

use std::borrow::Cow;

use crate::number::Double;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// A buffer of replies. Callers speak RESP3's types; a RESP2 client gets the nearest that it knows.
#[derive(Clone, Debug, Default)]
pub struct Reply {
    bytes: Vec<u8>,
    protocol: Protocol,
}

/// The place of a header whose length is not known yet. Finish the inner one first when they nest.
#[must_use]
#[derive(Debug)]
pub struct Deferred(usize);

impl Reply {
    pub fn new(protocol: Protocol) -> Reply {
        Reply { bytes: Vec::new(), protocol }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    #[inline]
    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len);
    }

    /// Bytes that are encoded already.
    #[inline]
    pub fn raw(&mut self, encoded: &[u8]) {
        self.bytes.extend_from_slice(encoded);
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// A simple string.
    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    /// `text` starts with its code, such as `ERR`.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, number: i64) {
        match usize::try_from(number) {
            Ok(count) => self.count(count),
            Err(_) => self.line(b':', itoa::Buffer::new().format(number).as_bytes()),
        }
    }

    /// An integer that counts something.
    #[inline]
    pub fn count(&mut self, count: usize) {
        header(&mut self.bytes, b':', count);
    }

    /// The integer 1 or 0, in both protocols.
    #[inline]
    pub fn flag(&mut self, yes: bool) {
        self.raw(if yes { b":1\r\n" } else { b":0\r\n" });
    }

    /// RESP3's boolean.
    pub fn boolean(&mut self, yes: bool) {
        if self.is_resp3() { self.raw(if yes { b"#t\r\n" } else { b"#f\r\n" }) } else { self.flag(yes) }
    }

    #[inline]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        bulk(&mut self.bytes, bytes.as_ref());
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// An integer's digits as a bulk string.
    pub fn bulk_integer(&mut self, number: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(number));
    }

    /// An array of bulk strings.
    pub fn bulks<I>(&mut self, items: I)
    where
        I: IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>,
    {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    pub fn double(&mut self, number: f64) {
        self.double_text(Double::new(number));
    }

    /// A double that is spelled out already.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        if self.is_resp3() { self.line(b',', text.as_ref()) } else { self.bulk(text) }
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        if self.is_resp3() { self.line(b'(', digits.as_ref()) } else { self.bulk(digits) }
    }

    /// Text for people to read. `format` is `txt` or `mkd`.
    pub fn verbatim(&mut self, format: &[u8; 3], text: impl AsRef<[u8]>) {
        let text = text.as_ref();
        if !self.is_resp3() {
            return self.bulk(text);
        }
        header(&mut self.bytes, b'=', text.len() + 4);
        [format, &b":"[..], text, b"\r\n"].into_iter().for_each(|part| self.raw(part));
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        header(&mut self.bytes, b'*', len);
    }

    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'%', pairs) } else { self.array(pairs * 2) }
    }

    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'~', len) } else { self.array(len) }
    }

    /// A message that the client did not ask for.
    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { header(&mut self.bytes, b'>', len) } else { self.array(len) }
    }

    pub fn defer(&mut self) -> Deferred {
        Deferred(self.len())
    }

    pub fn finish_array(&mut self, place: Deferred, len: usize) {
        self.insert(place, |reply| reply.array(len));
    }

    pub fn finish_map(&mut self, place: Deferred, pairs: usize) {
        self.insert(place, |reply| reply.map(pairs));
    }

    pub fn finish_set(&mut self, place: Deferred, len: usize) {
        self.insert(place, |reply| reply.set(len));
    }

    fn insert(&mut self, Deferred(start): Deferred, write_header: impl FnOnce(&mut Reply)) {
        let end = self.len();
        write_header(self);
        let header_len = self.len() - end;
        self.bytes[start..].rotate_right(header_len);
    }

    /// Line breaks become spaces: otherwise a user's text inside an error could pass for a second reply.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.bytes.push(kind);
        self.bytes.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }
}

#[inline]
pub(crate) fn header(out: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + (value % 10) as u8;
    match number {
        0..10 => out.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(number / 10), digit(number), b'\r', b'\n']),
        _ => long_header(out, kind, number),
    }
}

fn long_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

#[inline(always)]
pub(crate) fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // Room for the frame too, so that its last two bytes do not double a big buffer.
    out.reserve(bytes.len() + 16);
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// The text of one encoded reply, if it is an error.
#[inline]
pub fn error_text(encoded: &[u8]) -> Option<Cow<'_, str>> {
    encoded.strip_prefix(b"-").map(|text| String::from_utf8_lossy(text.trim_ascii_end()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(write: impl Fn(&mut Reply), resp2: &str, resp3: &str) {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            let mut reply = Reply::new(protocol);
            write(&mut reply);
            assert_eq!(String::from_utf8_lossy(reply.as_bytes()), expected);
        }
    }

    #[test]
    fn resp2_gets_the_nearest_type_that_it_knows() {
        check(Reply::null, "$-1\r\n", "_\r\n");
        check(|reply| reply.double(1.5), "$3\r\n1.5\r\n", ",1.5\r\n");
        check(|reply| reply.map(60), "*120\r\n", "%60\r\n");
        check(|reply| reply.verbatim(b"txt", "hi"), "$2\r\nhi\r\n", "=6\r\ntxt:hi\r\n");
    }

    #[test]
    fn only_an_error_has_an_error_text() {
        assert_eq!(error_text(b"-ERR no such key\r\n").as_deref(), Some("ERR no such key"));
        for other in ["", ":-1\r\n", "*1\r\n-ERR inside an array\r\n"] {
            assert_eq!(error_text(other.as_bytes()), None, "{other:?}");
        }
    }

    #[test]
    fn a_deferred_header_goes_before_its_items() {
        let write = |reply: &mut Reply| {
            reply.ok();
            let place = reply.defer();
            reply.integer(-1);
            reply.finish_set(place, 1);
        };
        check(write, "+OK\r\n*1\r\n:-1\r\n", "+OK\r\n~1\r\n:-1\r\n");
    }

    #[test]
    fn an_error_stays_on_one_line() {
        check(|reply| reply.error("ERR a\r\n+OK"), "-ERR a  +OK\r\n", "-ERR a  +OK\r\n");
    }
}
