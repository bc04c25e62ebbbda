//! A command's reply as a Lua value, read straight from its bytes.

use mlua::{IntoLua, Lua, LuaString, Result, Table, Value};
use slotwise_resp::number::{parse_f64, parse_i64};

pub(crate) fn read_reply(lua: &Lua, reply: &[u8]) -> Result<Value> {
    // A command that answers later, or not at all, leaves nothing here.
    if reply.is_empty() { Ok(Value::Boolean(false)) } else { Reader { lua, rest: reply }.value() }
}

struct Reader<'a> {
    lua: &'a Lua,
    rest: &'a [u8],
}

fn malformed() -> mlua::Error {
    mlua::Error::runtime("the command's reply is malformed")
}

impl<'a> Reader<'a> {
    fn value(&mut self) -> Result<Value> {
        let end = self.rest.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
        let (&kind, line) = self.take(end)?.split_first().ok_or_else(malformed)?;
        let len = || parse_i64(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
        match (kind, line) {
            (b':', _) => Ok(Value::Number(parse_i64(line).ok_or_else(malformed)? as f64)),
            (b'$' | b'*', b"-1") => Ok(Value::Boolean(false)),
            (b'$', _) => self.lua.create_string(self.take(len()?)?).map(Value::String),
            (b'*' | b'>', _) => self.array(len()?).map(Value::Table),
            (b'+', _) => self.tagged("ok", LuaString::wrap(line)),
            (b'-', _) => self.tagged("err", LuaString::wrap(line)),
            (b'_', _) => Ok(Value::Nil),
            (b'#', _) => Ok(Value::Boolean(line == b"t")),
            (b',', _) => self.tagged("double", parse_f64(line).unwrap_or(f64::NAN)),
            (b'(', _) => self.tagged("big_number", LuaString::wrap(line)),
            (b'%', _) => self.keyed(len()?, Self::value).and_then(|map| self.tagged("map", map)),
            (b'~', _) => self.keyed(len()?, |_| Ok(Value::Boolean(true))).and_then(|set| self.tagged("set", set)),
            (b'=', _) => {
                let Some((format, [b':', text @ ..])) = self.take(len()?)?.split_at_checked(3) else {
                    return Err(malformed());
                };
                let fields = [("format", LuaString::wrap(format)), ("string", LuaString::wrap(text))];
                self.tagged("verbatim_string", self.lua.create_table_from(fields)?)
            }
            // Scripts are not shown attributes.
            (b'|', _) => self.keyed(len()?, Self::value).and_then(|_| self.value()),
            _ => Err(malformed()),
        }
    }

    /// Takes `len` bytes and the line end after them.
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        let Some((taken, [b'\r', b'\n', rest @ ..])) = self.rest.split_at_checked(len) else { return Err(malformed()) };
        self.rest = rest;
        Ok(taken)
    }

    fn array(&mut self, len: usize) -> Result<Table> {
        let table = self.lua.create_table_with_capacity(len, 0)?;
        (1..=len).try_for_each(|index| table.raw_seti(index, self.value()?))?;
        Ok(table)
    }

    fn keyed(&mut self, len: usize, value_of_key: fn(&mut Self) -> Result<Value>) -> Result<Table> {
        let table = self.lua.create_table_with_capacity(0, len)?;
        (0..len).try_for_each(|_| table.raw_set(self.value()?, value_of_key(self)?))?;
        Ok(table)
    }

    fn tagged(&self, tag: &str, content: impl IntoLua) -> Result<Value> {
        self.lua.create_table_from([(tag, content)]).map(Value::Table)
    }
}
