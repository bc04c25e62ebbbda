//! Words on a line, with quotes and escapes, as inline commands and config files have them.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits at white space. `"…"` knows `\n`, `\r`, `\t`, `\b`, `\a` and `\xHH`; `'…'` knows only `\'`.
pub fn split(mut line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    loop {
        line = &line[line.iter().take_while(|&&byte| is_space(byte)).count()..];
        if line.is_empty() {
            return Ok(words);
        }
        let bare = line.iter().take_while(|&&byte| !is_space(byte) && byte != b'"' && byte != b'\'').count();
        let mut word = line[..bare].to_vec();
        line = match &line[bare..] {
            [mark @ (b'"' | b'\''), quoted @ ..] => unquote(quoted, *mark, &mut word)?,
            rest => rest,
        };
        words.push(word);
    }
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Appends the text up to the closing `mark`, which must end the word, and gives what follows.
fn unquote<'a>(mut text: &'a [u8], mark: u8, word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, rest) = match (mark, text) {
            (_, []) => return Err(UnbalancedQuotes),
            (_, [byte, rest @ ..]) if *byte == mark => {
                return if rest.first().is_none_or(|&next| is_space(next)) { Ok(rest) } else { Err(UnbalancedQuotes) };
            }
            (b'"', [b'\\', b'x', high, low, rest @ ..]) if let (Some(high), Some(low)) = (hex(high), hex(low)) => {
                (high * 16 + low, rest)
            }
            (b'"', [b'\\', letter, rest @ ..]) => {
                (ESCAPES.iter().find(|(escape, _)| escape == letter).map_or(*letter, |&(_, byte)| byte), rest)
            }
            (b'\'', [b'\\', b'\'', rest @ ..]) => (b'\'', rest),
            (_, [byte, rest @ ..]) => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 7), (b'b', 8), (b'"', b'"'), (b'\\', b'\\')];

/// Any bytes as one quoted word of printable ASCII, which [`split`] reads back.
pub fn quote(bytes: impl AsRef<[u8]>) -> String {
    let mut quoted = String::from('"');
    for &byte in bytes.as_ref() {
        match ESCAPES.iter().find(|&&(_, escaped)| escaped == byte) {
            Some(&(letter, _)) => quoted.extend(['\\', char::from(letter)]),
            None if (b' '..=b'~').contains(&byte) => quoted.push(char::from(byte)),
            None => quoted.push_str(&format!("\\x{byte:02x}")),
        }
    }
    quoted + "\""
}

/// The start of a key or name, safe to show in a log line.
pub fn printable(text: &[u8]) -> String {
    const SHOWN_BYTES: usize = 100;
    let more = if text.len() > SHOWN_BYTES { "..." } else { "" };
    format!("{}{more}", text[..text.len().min(SHOWN_BYTES)].escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_keep_a_word_together() {
        let words = split(br#"  set "a b\n\x41" 'it\'s \n' k"v" "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a b\nA", b"it's \\n", b"kv", b""]);
    }

    #[test]
    fn a_quote_must_close_and_end_its_word() {
        for line in [r#"set "a"#, "set 'a", r#"set "a"b"#, r#""a\"#] {
            assert_eq!(split(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn any_bytes_survive_quoting() {
        let bytes: Vec<u8> = (0..=255).collect();
        assert_eq!(split(quote(&bytes).as_bytes()).unwrap(), [bytes]);
    }
}
