//! The lines of a log.

use tracing::Subscriber;
use tracing_subscriber::Layer;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::registry::LookupSpan;

/// Writes each event as text, or as a JSON object with `timestamp`, `level`, `message` and, if it is in one, `span`.
pub fn log_lines<S, W>(as_json: bool, writer: W) -> Box<dyn Layer<S> + Send + Sync>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(writer);
    if as_json { lines.json().flatten_event(true).with_span_list(false).boxed() } else { lines.boxed() }
}
