//! A snapshot's bytes on their way to replicas: in memory up to a budget, and past it in a nameless file.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use super::disk::{self, Disk, File, Files, Lane, Task, take_finished};

/// More than this in memory is spilled.
pub const MEMORY_BUDGET_BYTES: usize = 8 << 20;
const READ_BACK_BYTES: u64 = 1 << 20;

/// What [`SnapshotReader::read`] found.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SnapshotRead {
    /// This many bytes were appended.
    Bytes(usize),
    /// Ask again next turn.
    Pending,
    End,
    /// The snapshot was cancelled, or its spilled part is unreadable.
    Failed,
}

/// One replica's place in a snapshot. When the last reader is dropped, so is the snapshot.
pub struct SnapshotReader {
    shared: Rc<RefCell<Shared>>,
    place: Rc<RefCell<Place>>,
}

#[derive(Default)]
struct Shared {
    /// Consecutive pieces, each with its offset. What comes before them is spilled, or all readers are past it.
    pieces: VecDeque<(u64, Arc<Vec<u8>>)>,
    produced: u64,
    complete: bool,
    failed: bool,
    /// A reader needs the length before the first byte.
    length_wanted: bool,
}

impl Shared {
    fn memory_start(&self) -> u64 {
        self.pieces.front().map_or(self.produced, |(start, _)| *start)
    }

    fn forget_before(&mut self, offset: u64) {
        while self.pieces.pop_front_if(|(start, piece)| *start + piece.len() as u64 <= offset).is_some() {}
    }
}

#[derive(Default)]
struct Place {
    offset: u64,
    /// Spilled bytes that follow `offset`.
    read_back: VecDeque<u8>,
    reading: Option<Task<io::Result<Vec<u8>>>>,
    failed: bool,
}

impl SnapshotReader {
    /// Appends up to `limit` bytes to `out`.
    pub fn read(&mut self, out: &mut Vec<u8>, limit: usize) -> SnapshotRead {
        let (shared, mut place) = (self.shared.borrow(), self.place.borrow_mut());
        if shared.failed || place.failed {
            return SnapshotRead::Failed;
        }
        if place.offset == shared.produced && shared.complete {
            return SnapshotRead::End;
        }
        let before = out.len();
        if place.read_back.is_empty() {
            let index = shared.pieces.partition_point(|(start, _)| *start <= place.offset).checked_sub(1);
            if let Some((start, piece)) = index.map(|index| &shared.pieces[index]) {
                let rest = &piece[(place.offset - start) as usize..];
                out.extend_from_slice(&rest[..rest.len().min(limit)]);
            }
        } else {
            let (rest, _) = place.read_back.as_slices();
            out.extend_from_slice(&rest[..rest.len().min(limit)]);
            place.read_back.drain(..out.len() - before);
        }
        place.offset += (out.len() - before) as u64;
        if out.len() == before { SnapshotRead::Pending } else { SnapshotRead::Bytes(out.len() - before) }
    }

    /// The snapshot's length, once it is known. Asking makes the walk go on without waiting for readers.
    pub fn total_bytes(&mut self) -> Option<u64> {
        let mut shared = self.shared.borrow_mut();
        shared.length_wanted = true;
        shared.complete.then_some(shared.produced)
    }

    pub fn has_failed(&self) -> bool {
        self.shared.borrow().failed || self.place.borrow().failed
    }
}

pub struct Spool {
    shared: Rc<RefCell<Shared>>,
    places: Vec<Weak<RefCell<Place>>>,
    path: PathBuf,
    /// Holds each spilled byte at its own offset.
    file: Option<Arc<dyn File>>,
    spilling: Option<Task<Spilled>>,
    spill_failed: bool,
}

/// The file, and the offset that it now reaches.
type Spilled = io::Result<(Arc<dyn File>, u64)>;

impl Spool {
    pub fn new(path: PathBuf) -> Self {
        Self { shared: Rc::default(), places: Vec::new(), path, file: None, spilling: None, spill_failed: false }
    }

    pub fn add_reader(&mut self) -> SnapshotReader {
        let place = Rc::default();
        self.places.push(Rc::downgrade(&place));
        SnapshotReader { shared: self.shared.clone(), place }
    }

    pub fn has_readers(&self) -> bool {
        self.places.iter().any(|place| place.strong_count() > 0)
    }

    pub fn push(&mut self, piece: Vec<u8>) {
        let shared = &mut *self.shared.borrow_mut();
        let start = shared.produced;
        shared.produced += piece.len() as u64;
        shared.pieces.push_back((start, Arc::new(piece)));
    }

    pub fn complete(&mut self) {
        self.shared.borrow_mut().complete = true;
    }

    pub fn fail(&mut self) {
        self.shared.borrow_mut().failed = true;
    }

    pub fn memory_bytes(&self) -> usize {
        let shared = self.shared.borrow();
        (shared.produced - shared.memory_start()) as usize
    }

    /// What the reader that is furthest ahead has yet to read.
    pub fn lead_bytes(&self) -> usize {
        let shared = self.shared.borrow();
        if shared.length_wanted { 0 } else { (shared.produced - self.offsets().max().unwrap_or(0)) as usize }
    }

    /// Whether memory can only be freed by readers that are waiting for the end, so that nothing would ever move.
    pub fn is_stuck(&self) -> bool {
        self.spill_failed && self.shared.borrow().length_wanted && self.memory_bytes() > MEMORY_BUDGET_BYTES
    }

    pub fn can_spill(&self) -> bool {
        !self.spill_failed
    }

    fn offsets(&self) -> impl Iterator<Item = u64> {
        self.places.iter().filter_map(Weak::upgrade).map(|place| place.borrow().offset)
    }

    /// Frees what everyone has read, and moves bytes to and from the file. True if a reader has new bytes.
    pub fn turn(&mut self, disk: &mut dyn Disk) -> bool {
        let mut unneeded = self.offsets().min().unwrap_or(u64::MAX);
        match take_finished(&mut self.spilling) {
            Some(Ok((file, end))) => (self.file, unneeded) = (Some(file), unneeded.max(end)),
            Some(Err(error)) => {
                let (path, cause) = (self.path.display(), disk::cause(&error));
                tracing::warn!("Can't spill a snapshot to {path}: {cause}. Writes will wait for the slowest replica");
                self.spill_failed = true;
            }
            None => {}
        }
        self.shared.borrow_mut().forget_before(unneeded);
        if self.memory_bytes() > MEMORY_BUDGET_BYTES && self.spilling.is_none() && !self.spill_failed {
            let (pieces, file, path) = (self.shared.borrow().pieces.clone(), self.file.clone(), self.path.clone());
            self.spilling = Some(Task::spawn(disk, Lane::Spill, move |files| {
                let file = file.map_or_else(|| create_nameless(files, &path), Ok)?;
                let mut end = 0;
                for (start, piece) in pieces {
                    file.write_all_at(&piece, start)?;
                    end = start + piece.len() as u64;
                }
                Ok((file, end))
            }));
        }
        let places = self.places.iter().filter_map(Weak::upgrade);
        places.filter(|place| self.read_back(&mut place.borrow_mut(), disk)).count() > 0
    }

    fn read_back(&self, place: &mut Place, disk: &mut dyn Disk) -> bool {
        if let Some(result) = take_finished(&mut place.reading) {
            place.failed = result.is_err();
            place.read_back = result.unwrap_or_default().into();
            return true;
        }
        let (offset, spilled_end) = (place.offset, self.shared.borrow().memory_start());
        let wanted = offset < spilled_end && place.read_back.is_empty() && place.reading.is_none() && !place.failed;
        if let Some(file) = self.file.clone().filter(|_| wanted) {
            place.reading = Some(Task::spawn(disk, Lane::Spill, move |_| {
                let mut bytes = vec![0; READ_BACK_BYTES.min(spilled_end - offset) as usize];
                file.read_exact_at(&mut bytes, offset).map(|()| bytes)
            }));
        }
        false
    }

    pub fn close(self, disk: &mut dyn Disk) {
        if let Some(file) = self.file {
            disk.spawn(Lane::Cleanup, Box::new(move |_| drop(file)));
        }
    }
}

/// Without a name, the file goes when the process does, however that ends.
fn create_nameless(files: &dyn Files, path: &Path) -> io::Result<Arc<dyn File>> {
    let file = files.create(path)?;
    files.remove(path)?;
    Ok(file)
}
