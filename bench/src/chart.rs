//! The headline figures as an SVG: a panel of bars for each, two to a line.

use crate::report::{Better, Comparison, number};

const PANEL_WIDTH: usize = 420;
const MARGIN: usize = 16;
const BARS_LEFT: usize = 70;
const LONGEST_BAR: f64 = 270.0;
const LINE: usize = 18;

/// If no row that ran has a headline, every figure is drawn.
pub fn draw(servers: &[&str], results: &[Comparison]) -> String {
    let has_headlines = results.iter().any(|comparison| comparison.headline.is_some());
    let charted: Vec<_> = results.iter().filter(|comparison| comparison.headline.is_some() == has_headlines).collect();
    let panel_height = (servers.len() + 3) * LINE;
    let panels = charted.iter().enumerate().map(|(index, comparison)| {
        let (x, y) = (MARGIN + index % 2 * PANEL_WIDTH, MARGIN + index / 2 * panel_height);
        format!("<g transform=\"translate({x} {y})\">\n{}\n</g>", panel(servers, comparison))
    });
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{}" height="{}" font-family="sans-serif" font-size="12" fill="#1f2328">
<rect width="100%" height="100%" fill="white"/>
{}
</svg>
"##,
        MARGIN + 2 * PANEL_WIDTH,
        MARGIN + charted.len().div_ceil(2) * panel_height,
        panels.collect::<Vec<_>>().join("\n")
    )
}

fn panel(servers: &[&str], comparison: &Comparison) -> String {
    let title = comparison.headline.unwrap_or(&comparison.label);
    let better = if comparison.better == Better::Higher { "more" } else { "less" };
    let mut shapes = vec![
        format!(r#"<text y="12" font-weight="bold">{title}</text>"#),
        format!(r##"<text y="27" font-size="11" fill="#656d76">{better} is better</text>"##),
    ];
    let medians = comparison.medians();
    let largest = medians.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    for (index, (server, value)) in servers.iter().zip(medians).enumerate() {
        let (top, length) = ((index + 2) * LINE, (LONGEST_BAR * value / largest).ceil() as usize);
        let (baseline, fill) = (top + 11, if index == 0 { "#1f6feb" } else { "#afb8c1" });
        shapes.push(format!(r#"<text y="{baseline}">{server}</text>"#));
        shapes.push(format!(r#"<rect x="{BARS_LEFT}" y="{top}" width="{length}" height="14" fill="{fill}"/>"#));
        shapes.push(format!(r#"<text x="{}" y="{baseline}">{}</text>"#, BARS_LEFT + length + 6, number(value)));
    }
    shapes.join("\n")
}
