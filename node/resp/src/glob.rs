//! The patterns of KEYS, PSUBSCRIBE, ACL and CONFIG GET: `*`, `?`, `[a-z]`, `[^a]` and `\` to escape.
//!
//! Only a [`Pattern`] can be matched. That takes no memory, and at most [`LONGEST_STRETCH`] steps for each byte of the
//! text.

/// Only what lies between two stars is ever tried again.
pub const LONGEST_STRETCH: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("pattern too complex: after a `*` or `[`, at most {LONGEST_STRETCH} bytes may come before the next `*`")]
pub struct TooComplex;

/// A pattern whose cost is bounded, in bytes that it borrows or owns.
#[derive(Clone, Copy, Debug)]
pub struct Pattern<B>(B);

impl<B: AsRef<[u8]>> Pattern<B> {
    pub fn new(bytes: B) -> Result<Self, TooComplex> {
        check(bytes.as_ref())?;
        Ok(Pattern(bytes))
    }

    /// For bytes that [`Pattern::new`] accepted before they were stored.
    pub fn accepted_earlier(bytes: B) -> Self {
        debug_assert_eq!(check(bytes.as_ref()), Ok(()));
        Pattern(bytes)
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        matches(self.as_bytes(), text)
    }

    pub fn matches_ignoring_case(&self, text: &[u8]) -> bool {
        matches_ignoring_case(self.as_bytes(), text)
    }
}

/// Plain text at a pattern's start is read only once, so it may have any length.
fn check(pattern: &[u8]) -> Result<(), TooComplex> {
    if pattern.len() <= LONGEST_STRETCH {
        return Ok(());
    }
    let (mut rest, mut stretch_start, mut previous) = (pattern, None, 0);
    while let Some((_, after)) = split_element(rest, 0, |byte| byte) {
        match rest[0] {
            b'*' if previous != b'*' => stretch_start = Some(rest.len()),
            b'[' => _ = stretch_start.get_or_insert(rest.len()),
            _ => {}
        }
        if stretch_start.is_some_and(|start| start - after.len() > LONGEST_STRETCH) {
            return Err(TooComplex);
        }
        (previous, rest) = (rest[0], after);
    }
    Ok(())
}

fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte)
}

fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_folded(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Whether the pattern can match anything but its own text.
pub fn is_pattern(pattern: &[u8]) -> bool {
    pattern.iter().any(|byte| b"*?[\\".contains(byte))
}

fn matches_folded(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    // Only the latest star is ever tried again: whatever an earlier one could take, this one can take too.
    let mut after_star: Option<(&[u8], &[u8])> = None;
    while let Some((&byte, rest_of_text)) = text.split_first() {
        if let [b'*', rest @ ..] = pattern {
            if rest.is_empty() {
                return true;
            }
            pattern = rest;
            after_star = Some((pattern, text));
        } else if let Some((true, rest)) = split_element(pattern, fold(byte), fold) {
            (pattern, text) = (rest, rest_of_text);
        } else if let Some((retry, [_, shorter @ ..])) = after_star {
            (pattern, text) = (retry, shorter);
            after_star = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// Whether the pattern's first element accepts `byte`, and what follows that element.
fn split_element(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<(bool, &[u8])> {
    Some(match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (found, rest) = search_class(class, byte, fold);
            (!found, rest)
        }
        [b'[', class @ ..] => search_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    })
}

/// A class that is never closed runs to the end of the pattern.
fn search_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut found = false;
    loop {
        let (one, other, rest) = match class {
            [] => return (found, class),
            [b']', rest @ ..] => return (found, rest),
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [one, b'-', other, rest @ ..] => (one, other, rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*one.min(other))..=fold(*one.max(other))).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_accepts_what_it_should() {
        let cases = [
            ("h?llo", "hello", "hllo"),
            ("h*llo", "hllo", "hello!"),
            ("*a*b", "xaxab", "xaxba"),
            ("h[ae]llo", "hallo", "hillo"),
            ("h[^e]llo", "hallo", "hello"),
            ("[c-a]", "b", "d"),
            (r"a\*", "a*", "ab"),
            (r"[\]]", "]", "\\"),
            ("a[bc", "ab", "a["),
        ];
        for (pattern, accepted, refused) in cases {
            assert!(matches(pattern.as_bytes(), accepted.as_bytes()), "{pattern} on {accepted}");
            assert!(!matches(pattern.as_bytes(), refused.as_bytes()), "{pattern} on {refused}");
        }
        assert!(matches_ignoring_case(b"MAX[L-N]*", b"maxmemory"));
    }

    #[test]
    fn only_what_may_be_tried_again_is_limited() {
        let long = |unit: &str| unit.repeat(5000);
        for pattern in [format!("{}*", long("a")), long("*?"), format!("*{}", "a".repeat(1023))] {
            assert!(check(pattern.as_bytes()).is_ok());
        }
        for pattern in
            [format!("*{}", "a".repeat(1024)), long("*"), format!("[{}]", long("a*")), format!("*{}", long(r"\*"))]
        {
            assert_eq!(check(pattern.as_bytes()), Err(TooComplex));
        }
    }

    #[test]
    fn many_stars_do_not_take_exponential_time() {
        assert!(!matches(format!("{}b", "a*".repeat(500)).as_bytes(), &[b'a'; 2000]));
    }
}
