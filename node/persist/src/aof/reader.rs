//! Splits the bytes of an AOF into commands and annotations, and knows how much of the file is whole.

use std::ops::Range;

use slotwise_resp::number::parse_i64;
use thiserror::Error;

use super::Annotation;

const MAX_LINE_BYTES: usize = 1024;

#[derive(Debug, Clone, PartialEq, Eq, Error)]
#[error("{problem} at offset {offset}")]
pub struct AofError {
    pub offset: u64,
    pub problem: &'static str,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Record<'a> {
    Command(Command<'a>),
    Annotation(Annotation<'a>),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Command<'a> {
    /// Where it starts in the file.
    pub offset: u64,
    /// Its bytes as they stand in the file.
    pub frame: &'a [u8],
    /// The name and the arguments, as parts of `frame`.
    pub spans: &'a [Range<usize>],
}

impl<'a> Command<'a> {
    pub fn name(&self) -> &'a [u8] {
        &self.frame[self.spans[0].clone()]
    }

    pub fn words(&self) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let frame = self.frame;
        self.spans.iter().map(move |span| &frame[span.clone()])
    }
}

#[derive(Default)]
pub struct CommandReader {
    buffer: Vec<u8>,
    /// The offset of `buffer` in the file.
    buffer_offset: u64,
    /// Where the record being read starts in `buffer`, and how many of its bytes are parsed.
    start: usize,
    parsed: usize,
    spans: Vec<Range<usize>>,
    words_left: u64,
    in_transaction: bool,
    whole_len: u64,
}

impl CommandReader {
    /// `offset` is where the commands start in the file: after the RDB preamble, if there is one.
    pub fn new(offset: u64) -> Self {
        Self { buffer_offset: offset, whole_len: offset, ..Self::default() }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.start);
        self.buffer_offset += std::mem::take(&mut self.start) as u64;
        self.buffer.extend_from_slice(bytes);
    }

    /// The length of the file up to the last whole command or transaction.
    pub fn whole_len(&self) -> u64 {
        self.whole_len
    }

    /// Whether a file that ends here stops in the middle of a command or transaction.
    pub fn is_cut_off(&self) -> bool {
        self.whole_len < self.buffer_offset + self.buffer.len() as u64
    }

    /// The next record, or `None` until more is pushed.
    pub fn next_record(&mut self) -> Result<Option<Record<'_>>, AofError> {
        if self.words_left == 0 {
            while self.rest().starts_with(b"#") {
                let Some(line) = self.line()? else { return Ok(None) };
                self.parsed = line.end + 1;
                let text = self.start + 1..self.start + line.end;
                self.end_record();
                if Annotation::parse(self.buffer[text.clone()].trim_ascii_end()).is_some() {
                    return Ok(Annotation::parse(self.buffer[text].trim_ascii_end()).map(Record::Annotation));
                }
            }
            let Some((count, len)) = self.header(b'*', 1, "expected a command")? else { return Ok(None) };
            self.spans.clear();
            (self.words_left, self.parsed) = (count, len);
        }
        while self.words_left > 0 {
            let Some((len, skip)) = self.header(b'$', 0, "expected an argument")? else { return Ok(None) };
            let end = skip + len as usize;
            match self.rest().get(end..end + 2) {
                None => return Ok(None),
                Some(b"\r\n") => self.spans.push(self.parsed + skip..self.parsed + end),
                Some(_) => return Err(self.error("an argument is not as long as it says")),
            }
            self.parsed += end + 2;
            self.words_left -= 1;
        }
        let frame = self.start..self.start + self.parsed;
        let name = &self.buffer[frame.clone()][self.spans[0].clone()];
        if name.eq_ignore_ascii_case(b"multi") {
            self.in_transaction = true;
        } else if name.eq_ignore_ascii_case(b"exec") || name.eq_ignore_ascii_case(b"discard") {
            self.in_transaction = false;
        }
        self.end_record();
        let offset = self.buffer_offset + frame.start as u64;
        Ok(Some(Record::Command(Command { offset, frame: &self.buffer[frame], spans: &self.spans })))
    }

    fn rest(&self) -> &[u8] {
        &self.buffer[self.start + self.parsed..]
    }

    fn end_record(&mut self) {
        self.start += std::mem::take(&mut self.parsed);
        if !self.in_transaction {
            self.whole_len = self.buffer_offset + self.start as u64;
        }
    }

    /// The part of `rest` before the next line feed.
    fn line(&self) -> Result<Option<Range<usize>>, AofError> {
        match self.rest().iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') {
            None if self.rest().len() >= MAX_LINE_BYTES => Err(self.error("a line has no end")),
            end => Ok(end.map(|end| 0..end)),
        }
    }

    /// Reads a line such as `$12`. Gives the number and the length of the line.
    fn header(&self, marker: u8, least: i64, problem: &'static str) -> Result<Option<(u64, usize)>, AofError> {
        if self.rest().first().is_some_and(|&first| first != marker) {
            return Err(self.error(problem));
        }
        let Some(line) = self.line()? else { return Ok(None) };
        let number = self.rest()[1..line.end].strip_suffix(b"\r").and_then(parse_i64);
        match number.filter(|number| (least..=u32::MAX.into()).contains(number)) {
            Some(number) => Ok(Some((number as u64, line.end + 1))),
            None => Err(self.error("invalid length")),
        }
    }

    fn error(&self, problem: &'static str) -> AofError {
        AofError { offset: self.buffer_offset + (self.start + self.parsed) as u64, problem }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WHOLE_PARTS: [&str; 5] = [
        "#TS:17\r\n",
        "*2\r\n$3\r\nDEL\r\n$4\r\n\r\n#*\r\n",
        "#from the future\r\n",
        "*1\r\n$5\r\nMULTI\r\n*2\r\n$4\r\nINCR\r\n$0\r\n\r\n*1\r\n$4\r\nexec\r\n",
        "#REPL:90:3\r\n",
    ];

    fn read(reader: &mut CommandReader, bytes: &[u8]) -> Result<Vec<String>, AofError> {
        reader.push(bytes);
        let mut records = Vec::new();
        while let Some(record) = reader.next_record()? {
            records.push(match record {
                Record::Command(command) => command.words().map(String::from_utf8_lossy).collect::<Vec<_>>().join(" "),
                Record::Annotation(annotation) => format!("{annotation:?}"),
            });
        }
        Ok(records)
    }

    #[test]
    fn a_file_cut_anywhere_is_whole_up_to_its_last_command_or_transaction() {
        let ends: Vec<_> = (0..=WHOLE_PARTS.len()).map(|count| WHOLE_PARTS[..count].concat().len()).collect();
        let mut reader = CommandReader::new(100);
        let mut records = Vec::new();
        for (at, byte) in WHOLE_PARTS.concat().bytes().enumerate() {
            records.extend(read(&mut reader, &[byte]).unwrap());
            let whole = *ends.iter().rfind(|&&end| end <= at + 1).unwrap();
            assert_eq!((reader.whole_len(), reader.is_cut_off()), (100 + whole as u64, whole <= at));
        }
        let last = "ReplicationOffset { offset: 90, db: 3 }";
        assert_eq!(records, ["Timestamp(17)", "DEL \r\n#*", "MULTI", "INCR ", "exec", last]);
    }

    #[test]
    fn damage_is_reported_with_its_offset() {
        for (text, offset, problem) in [
            ("#TS:1\r\n!", 7, "expected a command"),
            ("*0\r\n", 0, "invalid length"),
            ("*1\r\n:1\r\n", 4, "expected an argument"),
            ("*1\r\n$99999999999999\r\n", 4, "invalid length"),
            ("*1\r\n$1\r\nab\r\n", 4, "an argument is not as long as it says"),
        ] {
            assert_eq!(read(&mut CommandReader::new(0), text.as_bytes()), Err(AofError { offset, problem }));
        }
    }
}
