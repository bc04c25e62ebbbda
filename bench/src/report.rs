//! Figures, and the table that compares them.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Better {
    Higher,
    Lower,
}

/// One measurement of one server.
#[derive(Debug)]
pub struct Figure {
    pub label: String,
    pub better: Better,
    pub value: f64,
    /// Its title in the chart, if it belongs there.
    pub headline: Option<&'static str>,
}

impl Figure {
    pub fn gain(label: impl Into<String>, value: f64) -> Figure {
        Figure { label: label.into(), better: Better::Higher, value, headline: None }
    }

    pub fn cost(label: impl Into<String>, value: f64) -> Figure {
        Figure { label: label.into(), better: Better::Lower, value, headline: None }
    }

    pub fn charted(self, headline: impl Into<Option<&'static str>>) -> Figure {
        Figure { headline: headline.into(), ..self }
    }
}

/// One figure, as every server gave it in every round.
#[derive(Debug)]
pub struct Comparison {
    pub label: String,
    pub better: Better,
    pub headline: Option<&'static str>,
    /// By server, ours first. A server that has no such figure has no samples.
    pub samples: Vec<Vec<f64>>,
}

pub fn heading(servers: &[&str]) -> String {
    let ratios = servers.get(1).map_or(String::new(), |first| format!(" to {first} | to the best peer |"));
    let titles = format!("| row | figure | {} |{ratios}", servers.join(" | "));
    format!("{titles}\n| --- | --- |{}", " ---: |".repeat(titles.matches('|').count() - 3))
}

impl Comparison {
    pub fn new(figure: &Figure, servers: usize) -> Comparison {
        let Figure { better, headline, .. } = *figure;
        Comparison { label: figure.label.clone(), better, headline, samples: vec![Vec::new(); servers] }
    }

    pub fn medians(&self) -> Vec<f64> {
        self.samples.iter().map(|samples| median(samples)).collect()
    }

    pub fn table_line(&self, row: &str) -> String {
        let medians = self.medians();
        let best = medians[1..].iter().copied().reduce(if self.better == Better::Higher { f64::max } else { f64::min });
        let ratio = |peer: f64| if peer > 0.0 { format!("{:.2}×", medians[0] / peer) } else { "-".into() };
        let ratios = [medians.get(1).copied(), best].into_iter().flatten().map(ratio);
        let cells: Vec<_> = self.samples.iter().map(|samples| cell(samples)).chain(ratios).collect();
        format!("| {row} | {} | {} |", self.label, cells.join(" | "))
    }
}

/// Of no samples, NaN: `min` and `max` pass over that.
pub fn median(samples: &[f64]) -> f64 {
    if samples.is_empty() {
        return f64::NAN;
    }
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

fn cell(samples: &[f64]) -> String {
    let middle = median(samples);
    if samples.len() <= 1 || middle == 0.0 {
        return number(middle);
    }
    let [low, high] = [f64::min, f64::max].map(|pick| samples.iter().copied().fold(middle, pick));
    format!("{} ±{:.0}%", number(middle), 50.0 * (high - low) / middle)
}

pub fn number(value: f64) -> String {
    if value.is_nan() {
        return "-".into();
    }
    let decimals = [100.0, 10.0].iter().filter(|&&step| value < step).count();
    format!("{value:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_shows_medians_spread_and_the_ratio_to_the_peer_that_did_best() {
        let samples = vec![vec![220.0, 180.0, 200.0], vec![50.0], vec![90.0, 110.0]];
        let mut comparison = Comparison { label: "figure".into(), better: Better::Higher, headline: None, samples };
        assert_eq!(comparison.table_line("row"), "| row | figure | 200 ±10% | 50.0 | 100 ±10% | 4.00× | 2.00× |");
        comparison.better = Better::Lower;
        assert!(comparison.table_line("row").ends_with("| 4.00× | 4.00× |"));
        comparison.samples[1].clear();
        assert!(comparison.table_line("row").ends_with("| - | 100 ±10% | - | 2.00× |"));
    }
}
