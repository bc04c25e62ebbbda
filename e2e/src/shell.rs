//! Running other programs.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// A file of the checkout.
pub fn repository_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// Gives what the command printed; if it failed, all that it printed is the error.
pub fn try_run(command: &mut Command, input: &str) -> Result<String, String> {
    let name = command.get_program().display().to_string();
    let cannot_run = |error| format!("can't run {name}: {error}");
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().map_err(cannot_run)?;
    // A program that ends without reading says why in its output.
    let _ = child.stdin.take().expect("a pipe was asked for").write_all(input.as_bytes());
    let output = child.wait_with_output().map_err(cannot_run)?;
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(out) } else { Err(format!("{name} failed: {out}{err}")) }
}

#[track_caller]
pub fn or_fail<T>(outcome: Result<T, String>) -> T {
    match outcome {
        Ok(value) => value,
        Err(cause) => panic!("{cause}"),
    }
}
