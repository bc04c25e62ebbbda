//! A node's reply in print: for a person, for a pipe, or as JSON.

use std::io::IsTerminal;

use data_encoding::HEXLOWER;
use serde_json::json;
use slotwise_resp::{Value, words};

use crate::output;

pub fn print(reply: &Value, as_json: bool) {
    match reply {
        _ if as_json => output::write(format!("{}\n", to_json(reply))),
        _ if std::io::stdout().is_terminal() => output::line(&for_people(reply)),
        // A pipe must not take it for a value.
        Value::Error(text) => output::note(&format!("(error) {text}")),
        _ => output::write(raw(reply)),
    }
}

/// The parts of anything that has parts. A map gives its keys and values in turn.
fn items(reply: &Value) -> Option<Vec<&Value>> {
    match reply {
        Value::Map(pairs) => Some(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
        _ => Some(reply.as_slice()?.iter().collect()),
    }
}

/// Each value on a line, with its bytes unchanged.
fn raw(reply: &Value) -> Vec<u8> {
    let text = match reply {
        _ if let Some(items) = items(reply) => return items.into_iter().flat_map(raw).collect(),
        Value::Integer(number) => number.to_string().into_bytes(),
        Value::Double(number) => number.to_string().into_bytes(),
        Value::Boolean(truth) => truth.to_string().into_bytes(),
        Value::Error(text) => format!("(error) {text}").into_bytes(),
        _ => reply.as_bytes().unwrap_or_default().to_vec(),
    };
    [text, b"\n".to_vec()].concat()
}

fn for_people(reply: &Value) -> String {
    match reply {
        // Such as INFO, which is meant to be read.
        _ if let Some(text) = reply.as_str().filter(|text| text.ends_with('\n')) => {
            text.trim_end().replace("\r\n", "\n")
        }
        _ => nested(reply, 0),
    }
}

fn nested(reply: &Value, indent: usize) -> String {
    match reply {
        _ if let Some(items) = items(reply) => {
            let width = items.len().to_string().len();
            let item = |(number, item)| format!("{number:>width$}) {}", nested(item, indent + width + 2));
            let lines: Vec<String> = (1..).zip(items).map(item).collect();
            if lines.is_empty() { "(empty)".to_owned() } else { lines.join(&format!("\n{:indent$}", "")) }
        }
        Value::Bulk(bytes) | Value::Verbatim { text: bytes, .. } => words::quote(bytes),
        Value::Integer(number) => format!("(integer) {number}"),
        Value::Null | Value::NullArray => "(nil)".to_owned(),
        _ => String::from_utf8_lossy(&raw(reply)).trim_end().to_owned(),
    }
}

/// Bytes that are not UTF-8 become `{"hex": …}`, so nothing is lost.
fn to_json(reply: &Value) -> serde_json::Value {
    match reply {
        _ if let Some(items) = items(reply) => items.into_iter().map(to_json).collect(),
        _ if let Some(text) = reply.as_str() => json!(text),
        _ if let Some(bytes) = reply.as_bytes() => json!({"hex": HEXLOWER.encode(bytes)}),
        Value::Integer(number) => json!(number),
        Value::Double(number) if number.is_finite() => json!(number),
        Value::Double(number) => json!(number.to_string()),
        Value::Boolean(truth) => json!(truth),
        Value::Error(text) => json!({"error": text}),
        _ => json!(null),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_keeps_all_of_a_reply() {
        let inner = Value::Array(vec![Value::bulk(b"\x1b\xff"), Value::Null]);
        let reply = Value::Array(vec![Value::Integer(7), inner, Value::Array(Vec::new())]);
        assert_eq!(for_people(&reply), "1) (integer) 7\n2) 1) \"\\x1b\\xff\"\n   2) (nil)\n3) (empty)");
        assert_eq!(raw(&reply), b"7\n\x1b\xff\n\n");
        assert_eq!(to_json(&reply), json!([7, [{"hex": "1bff"}, null], []]));
    }
}
