//! A page of metrics in Prometheus's text format.
//!
//! It is not OpenMetrics, which has no room for redis_exporter's counters without `_total`, and which
//! `promtool check metrics` cannot read.

use std::collections::BTreeMap;
use std::fmt::{self, Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Names with their values. A value may be any text.
pub type Labels<'a> = [(&'static str, &'a str)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Counter,
    Gauge,
    Histogram,
    Summary,
    /// For a counter whose inherited name does not end in `_total`.
    Untyped,
}

/// The series of one name.
#[derive(Clone, Copy, Debug)]
pub struct Family {
    pub kind: Kind,
    pub name: &'static str,
    /// One line, with no backslash.
    pub help: &'static str,
}

impl Family {
    pub const fn counter(name: &'static str, help: &'static str) -> Family {
        Family { kind: Kind::Counter, name, help }
    }

    pub const fn gauge(name: &'static str, help: &'static str) -> Family {
        Family { kind: Kind::Gauge, name, help }
    }

    pub const fn histogram(name: &'static str, help: &'static str) -> Family {
        Family { kind: Kind::Histogram, name, help }
    }
}

/// Samples may come in any order. The page keeps those of a family together, as the format demands.
#[derive(Debug, Default)]
pub struct Page {
    families: BTreeMap<&'static str, (Family, String)>,
}

impl Page {
    pub fn sample(&mut self, family: &Family, labels: &Labels, value: f64) {
        self.line(family, "", labels, value);
    }

    /// `buckets` are rising upper bounds, each with the number of values up to it.
    pub fn histogram(&mut self, family: &Family, labels: &Labels, buckets: &[(f64, u64)], sum: f64, count: u64) {
        for &(bound, count) in buckets.iter().chain([&(f64::INFINITY, count)]) {
            self.line(family, "_bucket", &[labels, &[("le", &Number(bound).to_string())]].concat(), count as f64);
        }
        self.totals(family, labels, sum, count);
    }

    /// `quantiles` are fractions of 1, each with its value.
    pub fn summary(&mut self, family: &Family, labels: &Labels, quantiles: &[(f64, f64)], sum: f64, count: u64) {
        for &(quantile, value) in quantiles {
            self.line(family, "", &[labels, &[("quantile", &quantile.to_string())]].concat(), value);
        }
        self.totals(family, labels, sum, count);
    }

    fn totals(&mut self, family: &Family, labels: &Labels, sum: f64, count: u64) {
        self.line(family, "_sum", labels, sum);
        self.line(family, "_count", labels, count as f64);
    }

    fn line(&mut self, family: &Family, suffix: &str, labels: &Labels, value: f64) {
        let (_, lines) = self.families.entry(family.name).or_insert_with(|| (*family, String::new()));
        _ = write!(lines, "{}{suffix}", family.name);
        for (index, (name, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            _ = write!(lines, "{}{name}=\"{text}\"", if index == 0 { '{' } else { ',' });
        }
        _ = writeln!(lines, "{} {}", if labels.is_empty() { "" } else { "}" }, Number(value));
    }
}

impl Display for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.families.values().try_for_each(|(Family { kind, name, help }, lines)| {
            let kind = format!("{kind:?}").to_lowercase();
            write!(f, "# HELP {name} {help}\n# TYPE {name} {kind}\n{lines}")
        })
    }
}

struct Number(f64);

impl Display for Number {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0 == f64::INFINITY { f.write_str("+Inf") } else { self.0.fmt(f) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn families_stay_together_and_text_stays_inside_its_label() {
        let (calls, time) = (Family::counter("calls_total", "Calls."), Family::histogram("seconds", "Time."));
        let mut page = Page::default();
        page.sample(&calls, &[("by", "a\"} 1\nb\\"), ("of", "")], 2.0);
        page.histogram(&time, &[], &[(0.5, 1)], 7.25, 3);
        page.sample(&calls, &[], 1e15);
        let expected = r#"# HELP calls_total Calls.
# TYPE calls_total counter
calls_total{by="a\"} 1\nb\\",of=""} 2
calls_total 1000000000000000
# HELP seconds Time.
# TYPE seconds histogram
seconds_bucket{le="0.5"} 1
seconds_bucket{le="+Inf"} 3
seconds_sum 7.25
seconds_count 3
"#;
        assert_eq!(page.to_string(), expected);
    }
}
