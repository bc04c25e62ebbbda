//! JSON as a Lua value. Strings are bytes, and need not be UTF-8.

use std::borrow::Cow;

use mlua::{LuaString, Result, Value};

use super::Settings;
use crate::convert::DEEPEST_NESTING;
use crate::vm::Arguments;

pub(super) fn decode(args: &Arguments, text: &[u8], settings: Settings) -> Result<Value> {
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(args.fail("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { args, settings, lexer: Lexer { text, start: 0, at: 0 } };
    let first = decoder.lexer.next(&settings);
    let value = decoder.value(first, 0)?;
    match decoder.lexer.next(&settings) {
        Token::End => Ok(value),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{ } [ ] : ,`
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

impl Token<'_> {
    fn name(&self) -> &'static str {
        match self {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(reason) => reason,
        }
    }
}

struct Decoder<'a> {
    args: &'a Arguments<'a>,
    settings: Settings,
    lexer: Lexer<'a>,
}

impl<'a> Decoder<'a> {
    fn next(&mut self) -> Token<'a> {
        self.lexer.next(&self.settings)
    }

    fn unexpected(&self, expected: &str, found: &Token) -> mlua::Error {
        let position = self.lexer.start + 1;
        self.args.fail(format_args!("Expected {expected} but found {} at character {position}", found.name()))
    }

    fn value(&mut self, first: Token, depth: usize) -> Result<Value> {
        match first {
            Token::Mark(b'{' | b'[') if depth >= self.settings.decode_max_depth.min(DEEPEST_NESTING) => {
                let (depth, position) = (depth + 1, self.lexer.at);
                Err(self.args.fail(format!("Found too many nested data structures ({depth}) at character {position}")))
            }
            Token::Mark(b'{') => self.object(depth + 1),
            Token::Mark(b'[') => self.array(depth + 1),
            Token::String(text) => self.args.lua.create_string(text).map(Value::String),
            Token::Number(number) => Ok(Value::Number(number)),
            Token::Boolean(yes) => Ok(Value::Boolean(yes)),
            Token::Null => Ok(Value::NULL),
            other => Err(self.unexpected("value", &other)),
        }
    }

    /// The first token of the next item, or `None` at the closing mark.
    fn next_item(&mut self, is_first: bool, closing: u8, expected: &str) -> Result<Option<Token<'a>>> {
        match self.next() {
            Token::Mark(mark) if mark == closing => Ok(None),
            token if is_first => Ok(Some(token)),
            Token::Mark(b',') => Ok(Some(self.next())),
            other => Err(self.unexpected(expected, &other)),
        }
    }

    fn array(&mut self, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        let mut len = 0;
        while let Some(first) = self.next_item(len == 0, b']', "comma or array end")? {
            len += 1;
            table.raw_seti(len, self.value(first, depth)?)?;
        }
        Ok(Value::Table(table))
    }

    fn object(&mut self, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        let mut is_first = true;
        while let Some(key) = self.next_item(std::mem::take(&mut is_first), b'}', "comma or object end")? {
            let Token::String(name) = key else { return Err(self.unexpected("object key string", &key)) };
            let first = match self.next() {
                Token::Mark(b':') => self.next(),
                other => return Err(self.unexpected("colon", &other)),
            };
            table.raw_set(LuaString::wrap(name), self.value(first, depth)?)?;
        }
        Ok(Value::Table(table))
    }
}

struct Lexer<'a> {
    text: &'a [u8],
    /// Where the last token starts, or where it went wrong.
    start: usize,
    at: usize,
}

impl<'a> Lexer<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn skip_while(&mut self, belongs: impl Fn(&u8) -> bool) -> &'a [u8] {
        let rest = self.rest();
        let len = rest.iter().take_while(|byte| belongs(byte)).count();
        self.at += len;
        &rest[..len]
    }

    fn skip(&mut self, word: &[u8]) -> bool {
        let found = self.rest().starts_with(word);
        self.at += if found { word.len() } else { 0 };
        found
    }

    fn next(&mut self, settings: &Settings) -> Token<'a> {
        self.skip_while(|byte| b" \t\r\n".contains(byte));
        self.start = self.at;
        match self.rest().first() {
            None | Some(0) => Token::End,
            Some(&mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',')) => {
                self.at += 1;
                Token::Mark(mark)
            }
            Some(b'"') => self.string().map_or_else(Token::Invalid, Token::String),
            _ if self.skip(b"true") => Token::Boolean(true),
            _ if self.skip(b"false") => Token::Boolean(false),
            _ if self.skip(b"null") => Token::Null,
            Some(first) => match self.number(settings.decode_invalid_numbers) {
                Some(number) => Token::Number(number),
                None if *first == b'-' || first.is_ascii_digit() => Token::Invalid("invalid number"),
                None => Token::Invalid("invalid token"),
            },
        }
    }

    /// `lenient` admits what JSON does not: a plus sign, leading zeros, hexadecimal, `inf` and `nan`.
    fn number(&mut self, lenient: bool) -> Option<f64> {
        let word = self.skip_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte));
        let (sign, magnitude) = word.strip_prefix(b"-").map_or((1.0, word), |magnitude| (-1.0, magnitude));
        let decimal = || std::str::from_utf8(word).ok()?.parse().ok();
        match magnitude {
            [b'0', b'x' | b'X', digits @ ..] if lenient => {
                Some(sign * u64::from_str_radix(std::str::from_utf8(digits).ok()?, 16).ok()? as f64)
            }
            [b'0', b'0'..=b'9', ..] if !lenient => None,
            [b'0'..=b'9', ..] => decimal(),
            [b'.', ..] => None,
            _ => decimal().filter(|_| lenient),
        }
    }

    fn string(&mut self) -> std::result::Result<Cow<'a, [u8]>, &'static str> {
        let is_plain = |byte: &u8| !matches!(byte, b'"' | b'\\' | 0);
        self.at += 1;
        let mut content = Cow::Borrowed(self.skip_while(is_plain));
        while !self.skip(b"\"") {
            let escape_at = self.at;
            let letter = self.escape().inspect_err(|_| self.start = escape_at)?;
            content.to_mut().extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
            content.to_mut().extend_from_slice(self.skip_while(is_plain));
        }
        Ok(content)
    }

    fn escape(&mut self) -> std::result::Result<char, &'static str> {
        let letter = match *self.rest() {
            [b'\\', b'u', ..] => return self.unicode_escape().ok_or("invalid unicode escape code"),
            [b'\\', same @ (b'"' | b'\\' | b'/'), ..] => char::from(same),
            [b'\\', b'b', ..] => '\x08',
            [b'\\', b'f', ..] => '\x0c',
            [b'\\', b'n', ..] => '\n',
            [b'\\', b'r', ..] => '\r',
            [b'\\', b't', ..] => '\t',
            [b'\\', ..] => return Err("invalid escape code"),
            _ => return Err("unexpected end of string"),
        };
        self.at += 2;
        Ok(letter)
    }

    /// One `\uXXXX`, or the two that make a surrogate pair.
    fn unicode_escape(&mut self) -> Option<char> {
        let units = std::iter::from_fn(|| {
            let digits = self.rest().strip_prefix(b"\\u")?.get(..4)?;
            self.at += 6;
            digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
        });
        char::decode_utf16(units).next()?.ok()
    }
}
