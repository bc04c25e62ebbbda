//! Loads a backup, or plain RDB files, into a cluster of any shape.

use slotwise_persist::rdb::Record;
use slotwise_resp::words::printable;
use tracing::info;

use crate::manifest::{self, Manifest};
use crate::nodes::{Entry, Layout, Loader};
use crate::scanner::{Scanner, Totals};
use crate::{Bucket, Failure, Nodes, Outcome, Reason, Summary};

const MAX_MANIFEST_BYTES: usize = 16 << 20;

/// With no `plain_files`, the bucket's folder must hold a backup.
///
/// Every file is read twice: nothing is written until all of them are known to be sound, so a damaged backup leaves
/// the cluster blank for another one. Nothing is ever flushed, and a second run replaces the keys of the first.
pub async fn restore(bucket: &Bucket, plain_files: &[String], nodes: &Nodes) -> Outcome {
    let files = match plain_files {
        [] => read_manifest(bucket).await?.files.into_iter().map(|file| (file.name, Some(file.sha256))).collect(),
        names => names.iter().map(|name| (name.clone(), None)).collect::<Vec<_>>(),
    };
    let mut content = Content { is_for_cluster: Layout::survey_all(nodes).await?.is_cluster, ..Content::default() };
    let mut checked = Vec::new();
    for (name, sha256) in &files {
        let totals = scan(bucket, name, sha256.as_deref(), |record| content.note(record), None).await?;
        info!("checked {name}: {} keys in {} bytes", totals.keys, totals.bytes);
        checked.push((name, totals));
    }

    let layout = Layout::survey_all(nodes).await?;
    let mut loader = Loader::connect(&layout, &nodes.access()?).await?;
    loader.check_database(content.highest_database).await?;
    let disputed = loader.load_functions(&content.libraries).await?;
    let mut summary = Summary::default();
    for (name, totals) in checked {
        scan(bucket, name, Some(&totals.sha256), |_| Ok(()), Some(&mut loader)).await?;
        info!("loaded {name}");
        summary.files += 1;
        summary.bytes += totals.bytes;
        summary.keys += totals.keys;
        summary.lasting_keys += totals.lasting_keys;
    }
    let held = loader.secure().await?.lasting_keys;
    layout.confirm(nodes).await?;
    if held < summary.lasting_keys {
        let message = format!("{} keys are in more than one of the files", summary.lasting_keys - held);
        return Err(Reason::DuplicateKeys.because(message));
    }
    let remark = |name: &String| {
        format!("the files disagree on function library \"{}\", and the last one's is kept", printable(name.as_bytes()))
    };
    Ok(Summary { remark: disputed.first().map(remark), ..summary })
}

async fn read_manifest(bucket: &Bucket) -> Outcome<Manifest> {
    let (mut download, mut text) = (bucket.download(manifest::NAME).await?, Vec::new());
    while let Some(bytes) = download.next().await? {
        text.extend_from_slice(&bytes);
        if text.len() > MAX_MANIFEST_BYTES {
            return Err(Reason::BackupDamaged.because(format_args!("{} is too big to be one", manifest::NAME)));
        }
    }
    Manifest::parse(&text)
}

/// What must be known about the files before their keys are loaded.
#[derive(Default)]
struct Content {
    is_for_cluster: bool,
    highest_database: u64,
    /// Each shard's file has the same ones.
    libraries: Vec<Vec<u8>>,
}

impl Content {
    fn note(&mut self, record: &Record) -> Outcome<()> {
        match *record {
            Record::Key(ref key) if key.db != 0 && self.is_for_cluster => {
                return Err(Failure::other_database(key.name, key.db));
            }
            Record::Key(ref key) => self.highest_database = self.highest_database.max(key.db),
            Record::Function(code) if !self.libraries.iter().any(|known| known == code) => {
                self.libraries.push(code.to_vec());
            }
            _ => {}
        }
        Ok(())
    }
}

/// Reads one file to its end. Each record is shown to `look`, and each key is given to the loader if there is one.
async fn scan(
    bucket: &Bucket,
    name: &str,
    sha256: Option<&str>,
    mut look: impl FnMut(&Record) -> Outcome<()>,
    mut loader: Option<&mut Loader>,
) -> Outcome<Totals> {
    let (mut download, mut scanner) = (bucket.download(name).await?, Scanner::new());
    while let Some(bytes) = download.next().await? {
        let mut entries = Vec::new();
        let fed = scanner.feed(&bytes, |record| {
            look(&record)?;
            if let (Record::Key(key), true) = (record, loader.is_some()) {
                entries.push(Entry::from(key));
            }
            Ok(())
        });
        fed.map_err(|failure| failure.about(name))?;
        if let Some(loader) = &mut loader {
            for entry in entries {
                loader.load(&entry).await?;
            }
        }
    }
    let totals = scanner.finish().map_err(|failure| failure.about(name))?;
    match sha256.filter(|&expected| expected != totals.sha256) {
        Some(expected) => {
            Err(Reason::BackupDamaged.because(format_args!("{name} has SHA-256 {}, not {expected}", totals.sha256)))
        }
        None => Ok(totals),
    }
}
