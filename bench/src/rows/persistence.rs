//! What it costs to write a dataset out and read it in.

use std::time::Instant;

use anyhow::{Result, ensure};
use slotwise_testkit::Cluster;

use super::Row;
use crate::report::Figure;
use crate::subject::{
    KEY, MILLION, Subject, background_load, expect_count, fill_strings, resident_bytes, save_in_background,
    seconds_until,
};

pub fn rows() -> Vec<Row> {
    vec![Row::new("snapshot", peak_under_overwrites).once(), Row::new("save-load-sync", save_load_and_sync).once()]
}

fn peak_under_overwrites(subject: &Subject) -> Result<Vec<Figure>> {
    let (cluster, keys) = (subject.start(""), subject.scaled(3 * MILLION));
    let server = &cluster[0];
    fill_strings(server, keys, 100)?;
    let before = resident_bytes(server);

    let mut writer = background_load(server, &format!("-P 32 -r {keys} -d 100 SET {KEY} __data__"));
    seconds_until("the writers", || server.info().int("connected_clients") > 10)?;
    // Reading a big process's memory takes its page tables' lock for a while, so it is not read at every poll.
    let (mut peak, mut polls) = (before, 0u32);
    let seconds = save_in_background(&mut server.client(), || {
        if polls.is_multiple_of(10) {
            peak = peak.max(resident_bytes(server));
        }
        polls += 1;
    })?;
    ensure!(writer.exit_status().is_none(), "the writers stopped early");
    Ok(vec![
        Figure::cost("BGSAVE under overwrites: peak memory over that before", peak / before)
            .charted("Peak memory in BGSAVE under writes, over that before"),
        Figure::cost("BGSAVE under overwrites: seconds", seconds),
    ])
}

fn save_load_and_sync(subject: &Subject) -> Result<Vec<Figure>> {
    let (mut cluster, keys) = (subject.start(""), subject.scaled(5 * MILLION));
    fill_strings(&cluster[0], keys, 32)?;
    let save = save_in_background(&mut cluster[0].client(), || ())?;

    cluster[0].respawn();
    let load = seconds_until("the load", || cluster[0].log().contains("Ready to accept connections"))?;
    expect_count(&cluster[0], "DBSIZE", keys)?;

    let replica = cluster.join(Cluster::new_node(&subject.program, ""));
    let (mut client, start) = (cluster[replica].client(), Instant::now());
    client.ok(["CLUSTER", "REPLICATE", &cluster.id(0)]);
    seconds_until("the full sync", || client.text("INFO replication").contains("master_link_status:up"))?;
    let sync = start.elapsed().as_secs_f64();
    expect_count(&cluster[replica], "DBSIZE", keys)?;

    let figure = |job, seconds| Figure::cost(format!("{job} {} million keys: seconds", keys as f64 / 1e6), seconds);
    Ok(vec![
        figure("saving", save),
        figure("loading", load),
        figure("fully syncing", sync).charted("Seconds for a full sync of 5 million keys"),
    ])
}
