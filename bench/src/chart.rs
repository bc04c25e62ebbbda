//! The results as an SVG: a group of bars for each figure.

use crate::report::{Better, Comparison, number};

const WIDTH: usize = 760;
const BARS_LEFT: usize = 90;
const LONGEST_BAR: f64 = 600.0;
const LINE: usize = 18;

pub fn draw(servers: &[&str], results: &[Comparison]) -> String {
    let mut shapes = Vec::new();
    let mut y = 0;
    for comparison in results {
        y += LINE * 3 / 2;
        let (label, better) = (&comparison.label, if comparison.better == Better::Higher { "more" } else { "less" });
        shapes.push(format!(r#"<text x="10" y="{y}" font-weight="bold">{label} ({better} is better)</text>"#));
        let medians = comparison.medians();
        let largest = medians.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        for (index, (server, value)) in servers.iter().zip(medians).enumerate() {
            y += LINE;
            let (top, length) = (y - 11, (LONGEST_BAR * value / largest) as usize);
            let fill = if index == 0 { "#1f6feb" } else { "#afb8c1" };
            shapes.push(format!(r#"<text x="10" y="{y}">{server}</text>"#));
            shapes.push(format!(r#"<rect x="{BARS_LEFT}" y="{top}" width="{length}" height="14" fill="{fill}"/>"#));
            shapes.push(format!(r#"<text x="{}" y="{y}">{}</text>"#, BARS_LEFT + length + 6, number(value)));
        }
    }
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"#,
        y + LINE,
        shapes.join("\n")
    )
}
