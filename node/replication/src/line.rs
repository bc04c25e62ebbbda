//! The lines that a primary sends before its stream starts.

/// No honest reply in a handshake comes near this.
const MAX_LINE_BYTES: usize = 4096;

pub(crate) struct LineTooLong;

/// Takes the next line that has anything on it. A primary that is preparing a snapshot sends bare newlines, to show
/// that it is alive.
pub(crate) fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, LineTooLong> {
    loop {
        let Some(end) = input.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n') else {
            return if input.len() < MAX_LINE_BYTES { Ok(None) } else { Err(LineTooLong) };
        };
        let line = &input[..end];
        *input = &input[end + 1..];
        match line.strip_suffix(b"\r").unwrap_or(line) {
            [] => {}
            line => return Ok(Some(line)),
        }
    }
}

/// A peer's sentence, made safe for a log. Unlike a key's name it is shown whole, and its quotes stay as they are.
pub(crate) fn printable(line: &[u8]) -> String {
    line.iter().map(|&byte| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '?' }).collect()
}
