//! Patterns. An input is a pattern, a line feed and a text.

use slotwise_resp::glob::{Pattern, is_pattern};

pub fn check(input: &[u8]) -> bool {
    let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return false };
    let (pattern, text) = (&input[..end], &input[end + 1..]);
    let Ok(checked) = Pattern::new(pattern) else { return false };
    let is_match = checked.matches(text);
    assert_eq!(is_match, matches_by_table(pattern, text));
    assert!(is_pattern(pattern) || is_match == (pattern == text));
    assert!(matches(&text.iter().flat_map(|&byte| [b'\\', byte]).collect::<Vec<_>>(), text));
    assert_eq!(checked.matches_ignoring_case(text), checked.matches_ignoring_case(&text.to_ascii_uppercase()));
    is_match
}

fn matches(pattern: &[u8], text: &[u8]) -> bool {
    Pattern::new(pattern).expect("plain text, or one element of an accepted pattern").matches(text)
}

/// Tries every way in which the stars could share the text, where the real matcher goes back only to the last.
fn matches_by_table(mut pattern: &[u8], text: &[u8]) -> bool {
    // Whether the elements so far can take exactly this many bytes.
    let mut takes = vec![false; text.len() + 1];
    takes[0] = true;
    while !pattern.is_empty() {
        let element;
        (element, pattern) = pattern.split_at(element_len(pattern));
        if element == b"*" {
            (1..takes.len()).for_each(|len| takes[len] |= takes[len - 1]);
        } else {
            (1..takes.len()).rev().for_each(|len| takes[len] = takes[len - 1] && matches(element, &text[len - 1..len]));
            takes[0] = false;
        }
    }
    takes[text.len()]
}

fn element_len(pattern: &[u8]) -> usize {
    let mut len = match pattern {
        [b'[', b'^', ..] => 2,
        [b'[', ..] => 1,
        [b'\\', _, ..] => return 2,
        _ => return 1,
    };
    loop {
        len += match &pattern[len..] {
            [] => return len,
            [b']', ..] => return len + 1,
            [b'\\', _, ..] => 2,
            [_, b'-', _, ..] => 3,
            _ => 1,
        };
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    ["user:*:name\nuser:7:name", "*a*b?\nxaxabc", "[a-f][^0-9]\\*\nbx*", "[\\]-]*[z\n-yz"].map(Vec::from).into()
}
