//! The ways in which a test can write a command.

/// A command: a line such as `"SET key 'two words'"`, split as an inline command is; an array, slice or vector of
/// arguments of one type; or [`command!`](crate::command) for mixed types.
pub trait Request {
    fn arguments(&self) -> Vec<Vec<u8>>;
}

/// Text, bytes or a number.
pub trait Argument {
    fn to_argument(&self) -> Vec<u8>;
}

/// A command from arguments of mixed types: `command!["SETRANGE", key, 5, b"\xff"]`.
#[macro_export]
macro_rules! command {
    ($($argument:expr),+ $(,)?) => { Vec::from([$($crate::Argument::to_argument(&$argument)),+]) };
}

#[track_caller]
pub(crate) fn words(line: &str) -> Vec<Vec<u8>> {
    slotwise_resp::words::split(line.as_bytes()).expect("a line with balanced quotes")
}

impl Request for str {
    fn arguments(&self) -> Vec<Vec<u8>> {
        words(self)
    }
}

impl Request for String {
    fn arguments(&self) -> Vec<Vec<u8>> {
        words(self)
    }
}

impl<A: Argument> Request for [A] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self.iter().map(A::to_argument).collect()
    }
}

impl<A: Argument, const N: usize> Request for [A; N] {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self[..].arguments()
    }
}

impl<A: Argument> Request for Vec<A> {
    fn arguments(&self) -> Vec<Vec<u8>> {
        self[..].arguments()
    }
}

impl<R: Request + ?Sized> Request for &R {
    fn arguments(&self) -> Vec<Vec<u8>> {
        (**self).arguments()
    }
}

impl<A: Argument + ?Sized> Argument for &A {
    fn to_argument(&self) -> Vec<u8> {
        (**self).to_argument()
    }
}

impl Argument for [u8] {
    fn to_argument(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl<const N: usize> Argument for [u8; N] {
    fn to_argument(&self) -> Vec<u8> {
        self.to_vec()
    }
}

impl Argument for Vec<u8> {
    fn to_argument(&self) -> Vec<u8> {
        self.clone()
    }
}

macro_rules! written_as_text {
    ($($kind:ty),+) => {$(
        impl Argument for $kind {
            fn to_argument(&self) -> Vec<u8> {
                self.to_string().into_bytes()
            }
        }
    )+};
}

written_as_text!(str, String, u16, u32, u64, u128, usize, i32, i64, f64);
