//! A file that is being loaded. A lane reads the next block while the loop decodes this one.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use crate::persistence::disk::{Disk, File, Lane, Task, take_finished};

const BLOCK_BYTES: u64 = 1 << 20;

pub struct Source {
    pub path: PathBuf,
    pub size: u64,
    file: Arc<dyn File>,
    requested: u64,
    reading: Option<Task<io::Result<Vec<u8>>>>,
    block: Vec<u8>,
    used: usize,
}

pub enum Read<'a> {
    Bytes(&'a [u8]),
    Pending,
    End,
}

impl Source {
    pub fn new(path: PathBuf, file: Arc<dyn File>, size: u64) -> Self {
        Self { path, size, file, requested: 0, reading: None, block: Vec::new(), used: 0 }
    }

    pub fn read(&mut self, disk: &mut dyn Disk, limit: usize) -> io::Result<Read<'_>> {
        if self.used == self.block.len()
            && let Some(block) = take_finished(&mut self.reading)
        {
            (self.block, self.used) = (block?, 0);
        }
        if self.reading.is_none() && self.requested < self.size {
            let (file, offset, len) = (self.file.clone(), self.requested, BLOCK_BYTES.min(self.size - self.requested));
            self.requested += len;
            self.reading = Some(Task::spawn(disk, Lane::Bulk, move |_| {
                let mut block = vec![0; len as usize];
                file.read_exact_at(&mut block, offset).map(|()| block)
            }));
        }
        let start = self.used;
        self.used = self.block.len().min(start + limit);
        Ok(match &self.block[start..self.used] {
            [] if self.reading.is_some() => Read::Pending,
            [] => Read::End,
            bytes => Read::Bytes(bytes),
        })
    }
}
