//! `/livez` and `/readyz`, on a thread of their own, so that a busy command thread is not taken for a dead one.

use std::sync::{Arc, Mutex, PoisonError};
use std::{io, thread};

use slotwise_config::Config;
use warp::Filter;
use warp::http::StatusCode;

use crate::network;

/// `Err` says what the node is waiting for.
#[derive(Clone)]
pub struct Readiness(Arc<Mutex<Result<(), &'static str>>>);

impl Readiness {
    pub fn set(&self, readiness: Result<(), &'static str>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = readiness;
    }

    fn reply(&self) -> warp::reply::WithStatus<String> {
        match *self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            Ok(()) => warp::reply::with_status("ready\n".into(), StatusCode::OK),
            Err(reason) => warp::reply::with_status(format!("{reason}\n"), StatusCode::SERVICE_UNAVAILABLE),
        }
    }
}

pub fn serve(config: &Config) -> io::Result<Readiness> {
    let readiness = Readiness(Arc::new(Mutex::new(Err("starting"))));
    let listeners = network::bind_all(config, config.http_port)?;
    if listeners.is_empty() {
        return Ok(readiness);
    }
    let shown = readiness.clone();
    let routes = warp::path!("livez").map(|| "alive\n").or(warp::path!("readyz").map(move || shown.reply()));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for listener in listeners {
        let _inside = runtime.enter();
        let listener = tokio::net::TcpListener::from_std(listener)?;
        runtime.spawn(warp::serve(routes.clone()).incoming(listener).run());
    }
    thread::Builder::new().name("http".into()).spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(readiness)
}
