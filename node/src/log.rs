//! The log: one line an event, to standard output or to `logfile`.

use std::fmt::Display;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::sync::Arc;

use slotwise_config::{Config, LogFormat, LogLevel};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, reload};

/// Changes `loglevel` while the node runs.
pub struct LevelSwitch(reload::Handle<LevelFilter, Registry>);

impl LevelSwitch {
    pub fn set(&self, level: LogLevel) {
        _ = self.0.reload(filter(level));
    }
}

fn filter(level: LogLevel) -> LevelFilter {
    match level {
        LogLevel::Debug => LevelFilter::TRACE,
        LogLevel::Verbose => LevelFilter::DEBUG,
        LogLevel::Notice => LevelFilter::INFO,
        LogLevel::Warning => LevelFilter::WARN,
        LogLevel::Nothing => LevelFilter::OFF,
    }
}

pub fn start(config: &Config) -> Result<LevelSwitch, String> {
    let writer = match &config.logfile {
        None => BoxMakeWriter::new(io::stdout),
        Some(path) => {
            let failed = |error| format!("Can't open the log file {}: {error}", path.display());
            let path: Arc<std::path::Path> = std::path::absolute(path).map_err(failed)?.into();
            let open = move || OpenOptions::new().create(true).append(true).open(&path);
            open().map_err(failed)?;
            // Opened for each line, so that the file can be rotated with no signal.
            BoxMakeWriter::new(move || {
                open().map_or_else(|_| Box::new(io::stderr()) as Box<dyn Write>, |file| Box::new(file))
            })
        }
    };
    let (level, switch) = reload::Layer::new(filter(config.loglevel));
    let lines = slotwise_telemetry::log_lines(config.log_format == LogFormat::Json, writer);
    tracing_subscriber::registry().with(level).with(lines).init();

    // A node with one thread dead would answer some peers and not others, which is worse than none.
    std::panic::set_hook(Box::new(|panic| {
        fatal(&format_args!("{panic}\n{}", std::backtrace::Backtrace::capture()));
        std::process::abort();
    }));
    Ok(LevelSwitch(switch))
}

/// Why the process ends: for whoever started it, and for the log if there is one yet.
pub fn fatal(cause: &dyn Display) {
    tracing::error!("{cause}");
    _ = writeln!(io::stderr(), "slotwise-node: {cause}");
}
