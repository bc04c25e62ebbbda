//! Printing: tables as kubectl lays them out, sizes, and JSON.

use std::io::{self, Write};

use serde::Serialize;

/// Bytes as they are. When the reader has gone, as `head` does, the program ends as SIGPIPE would have ended it.
pub fn write(bytes: impl AsRef<[u8]>) {
    let mut stdout = io::stdout();
    match stdout.write_all(bytes.as_ref()).and_then(|()| stdout.flush()) {
        Ok(()) => {}
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => std::process::exit(141),
        Err(error) => {
            note(&format!("error: writing the output: {error}"));
            std::process::exit(2);
        }
    }
}

pub fn line(text: &str) {
    write(harmless(text) + "\n");
}

/// On standard error.
pub fn note(text: &str) {
    _ = writeln!(io::stderr(), "{}", harmless(text));
}

/// Messages quote nodes and pods, whose text must not steer the terminal.
pub fn harmless(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\n', " ")
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    write(serde_json::to_string_pretty(value)? + "\n");
    Ok(())
}

/// Rows under a heading, with no line break at the end.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> = [heading.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let lay_out = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{:width$}   ", cell.replace('\n', " ")));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(lay_out).collect::<Vec<_>>().join("\n")
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub fn size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let (scaled, unit) = (bytes as f64 / (1u64 << (10 * power)) as f64, ["B", "Ki", "Mi", "Gi", "Ti"][power as usize]);
    format!("{scaled:.*}{unit}", usize::from(power > 0 && scaled < 100.0))
}

/// Such as `1.5Mi (2%)`.
pub fn size_of_limit(bytes: u64, limit_bytes: u64) -> String {
    let share = (bytes * 100).checked_div(limit_bytes).map(|percent| format!(" ({percent}%)"));
    size(bytes) + &share.unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_a_cell_cannot_leave_its_row() {
        let rows = [["demo-0-0".to_owned(), size_of_limit(3 << 19, 6 << 20)], ["a\n\x1b[2J".to_owned(), size(1023)]];
        assert_eq!(
            harmless(&table(["POD", "DATA"], rows)),
            "POD        DATA\ndemo-0-0   1.5Mi (25%)\na  [2J     1023B"
        );
    }
}
