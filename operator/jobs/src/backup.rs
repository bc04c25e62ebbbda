//! Streams one RDB file for each shard into a bucket, and then the manifest.

use std::cell::Cell;

use futures::{StreamExt, stream};
use jiff::Timestamp;
use slotwise_persist::rdb::Record;
use slotwise_resp::Slot;
use slotwise_resp::words::printable;
use tracing::info;

use crate::bucket::Upload;
use crate::manifest::{self, File, Manifest};
use crate::nodes::{Layout, Shard, Snapshot};
use crate::scanner::{Scanner, Totals};
use crate::{Bucket, Nodes, Outcome, Reason, Summary};

const SHARDS_AT_ONCE: usize = 3;

/// The operator moves no slots meanwhile. This does not rely on it: each key must be in its shard's slots, and the
/// same processes must own the same slots afterwards.
pub async fn back_up(nodes: &Nodes, bucket: &Bucket) -> Outcome {
    let start_time = Timestamp::now();
    let layout = Layout::survey(nodes).await?;
    // An earlier attempt may still run on a worker that is cut off, and must not overwrite this one's files.
    let run = fastrand::u32(..);
    let failed = Cell::new(false);
    let copies = stream::iter(layout.shards.iter().enumerate()).map(async |(index, shard)| {
        if failed.get() {
            return None;
        }
        let name = format!("shard-{index}-{run:08x}.rdb");
        Some(copy(shard, name, nodes, bucket).await.inspect_err(|_| failed.set(true)))
    });
    let (mut files, mut failure) = (Vec::new(), None);
    for copied in copies.buffer_unordered(SHARDS_AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten() {
        match copied {
            Ok(file) => files.push(file),
            Err(cause) => failure = failure.or(Some(cause)),
        }
    }
    let verdict = match failure {
        Some(failure) => Err(failure),
        None => layout.confirm(nodes).await,
    };
    if let Err(failure) = verdict {
        for file in &files {
            if bucket.delete(&file.name).await.is_err() {
                break;
            }
        }
        return Err(failure);
    }

    files.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
    let summary = Summary {
        files: files.len() as u32,
        bytes: files.iter().map(|file| file.bytes).sum(),
        keys: files.iter().map(|file| file.keys).sum(),
        ..Summary::default()
    };
    let manifest = Manifest { version: manifest::VERSION, start_time, end_time: Timestamp::now(), files };
    bucket.put(manifest::NAME, manifest.to_json()).await?;
    Ok(summary)
}

pub fn is_file_name(name: &str) -> bool {
    name.starts_with("shard-") && name.ends_with(".rdb")
}

async fn copy(shard: &Shard, name: String, nodes: &Nodes, bucket: &Bucket) -> Outcome<File> {
    // The bucket is tried first, so that no node makes a snapshot that has nowhere to go.
    let mut upload = bucket.upload(&name, shard.memory_bytes).await?;
    let (source, Totals { bytes, sha256, keys, .. }) = match pour(shard, nodes, &mut upload).await {
        Ok(poured) => poured,
        Err(failure) => {
            upload.abandon().await;
            return Err(failure);
        }
    };
    upload.finish().await?;
    info!("wrote {name} from {source}: {keys} keys in {bytes} bytes");
    Ok(File { name, slots: manifest::ranges(&shard.slots), bytes, sha256, keys, source })
}

async fn pour(shard: &Shard, nodes: &Nodes, upload: &mut Upload<'_>) -> Outcome<(String, Totals)> {
    let mut snapshot = Snapshot::of_shard(shard, &nodes.access()?).await?;
    let mut scanner = Scanner::new();
    let check = |record: Record| match record {
        Record::Key(key) if !shard.slots.contains(Slot::of_key(key.name)) => {
            let message = format!("key \"{}\" is in a slot of another shard", printable(key.name));
            Err(Reason::ClusterUnsteady.because(message))
        }
        _ => Ok(()),
    };
    while let Some(bytes) = snapshot.next().await? {
        scanner.feed(&bytes, check).map_err(|failure| failure.about(&snapshot.link.name))?;
        upload.write(&bytes).await?;
    }
    let totals = scanner.finish().map_err(|failure| failure.about(&snapshot.link.name))?;
    Ok((snapshot.link.name, totals))
}
