//! `INFO persistence`.

use std::time::Duration;

use super::aof::State;
use super::feed::Purpose;
use super::{Persistence, save};
use crate::Server;
use crate::info::{Info, Section};
use crate::time::Moment;

pub fn info(server: &Server, section: Section, info: &mut Info) {
    if section != Section::Persistence {
        return;
    }
    let Persistence { feed, saves, aof, loads, .. } = &server.persistence;
    let seconds = |duration: Option<Duration>| duration.map_or(-1, |duration| duration.as_secs() as i64);
    let age = |started: Option<Moment>| seconds(started.map(|started| server.time.now.since(started)));
    let status = |is_ok: bool| if is_ok { "ok" } else { "err" };
    let percent = |part: u64, whole: u64| format!("{:.2}", 100.0 * part as f64 / whole.max(1) as f64);

    info.field("loading", u8::from(server.persistence.is_loading()));
    info.field("async_loading", u8::from(loads.progress.as_ref().is_some_and(|progress| progress.in_background)));
    let (keys_done, keys_total) = feed.progress();
    info.field("current_save_keys_processed", keys_done);
    info.field("current_save_keys_total", keys_total);
    info.field("current_save_buffer_bytes", feed.memory_bytes());

    // As in Redis, a snapshot for replicas counts as a background save.
    let save_started = saves.started().or(feed.started().filter(|_| feed.purpose() == Some(Purpose::Sync)));
    info.field("rdb_changes_since_last_save", save::unsaved_changes(server));
    info.field("rdb_bgsave_in_progress", u8::from(save_started.is_some()));
    info.field("rdb_last_save_time", saves.saved_at_seconds);
    info.field("rdb_last_bgsave_status", status(saves.failure.is_none()));
    info.field("rdb_last_bgsave_time_sec", seconds(saves.last_duration));
    info.field("rdb_current_bgsave_time_sec", age(save_started));
    info.field("rdb_saves", saves.count);
    info.field("rdb_last_load_keys_expired", loads.keys_expired);
    info.field("rdb_last_load_keys_loaded", loads.keys_loaded);

    // Tools wait for both to be 0 before they rely on the AOF.
    let is_scheduled =
        aof.rewrites.scheduled || (matches!(aof.state, State::Incomplete(_)) && !aof.rewrites.is_running());
    info.field("aof_enabled", u8::from(aof.state != State::Off));
    info.field("aof_rewrite_in_progress", u8::from(aof.rewrites.is_running()));
    info.field("aof_rewrite_scheduled", u8::from(is_scheduled));
    info.field("aof_last_rewrite_time_sec", seconds(aof.rewrites.last_duration));
    info.field("aof_current_rewrite_time_sec", age(aof.rewrites.started()));
    info.field("aof_last_bgrewrite_status", status(aof.rewrites.failures_in_a_row == 0));
    info.field("aof_rewrites", aof.rewrites.count);
    info.field("aof_rewrites_consecutive_failures", aof.rewrites.failures_in_a_row);
    info.field("aof_last_write_status", status(aof.trouble().is_none()));
    if aof.state != State::Off {
        info.field("aof_current_size", aof.size);
        info.field("aof_base_size", aof.size_after_rewrite);
        info.field("aof_pending_rewrite", u8::from(is_scheduled));
        info.field("aof_buffer_length", aof.memory_bytes());
        info.field("aof_pending_bio_fsync", u8::from(aof.is_syncing()));
        info.field("aof_delayed_fsync", aof.late_syncs);
    }

    if let Some(progress) = &loads.progress {
        let left = progress.total_bytes.saturating_sub(progress.loaded_bytes);
        let seconds_a_byte =
            server.time.now.since(progress.started).as_secs_f64() / progress.loaded_bytes.max(1) as f64;
        info.field("loading_start_time", progress.started_at_seconds);
        info.field("loading_total_bytes", progress.total_bytes);
        info.field("loading_loaded_bytes", progress.loaded_bytes);
        info.field(
            "loading_loaded_perc",
            percent(progress.loaded_bytes.min(progress.total_bytes), progress.total_bytes),
        );
        info.field("loading_eta_seconds", (left as f64 * seconds_a_byte).ceil() as u64);
    }
}
