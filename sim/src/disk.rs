//! A disk in memory that keeps, through a power cut, only what was synced, and by chance some of the rest.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;
use slotwise_server::disk::{Access, Disk, File, Files, Job, Lane, directory_of};

/// What a disk holds when the power returns. A directory has no content.
pub type Image = BTreeMap<PathBuf, Option<Vec<u8>>>;

#[derive(Clone, Copy, PartialEq)]
enum Node {
    Directory,
    File(usize),
}

#[derive(Default)]
struct Content {
    current: Vec<u8>,
    durable: Vec<u8>,
    /// Linux forgets the pages of a failed sync: no later one writes them.
    forgotten: std::ops::Range<usize>,
}

/// Names that change together, as in a rename.
type NameChange = Vec<(PathBuf, Option<Node>)>;

#[derive(Default)]
pub struct State {
    contents: Vec<Content>,
    names: BTreeMap<PathBuf, Node>,
    durable_names: BTreeMap<PathBuf, Node>,
    unsynced_names: Vec<NameChange>,
    lanes: [VecDeque<Job>; Lane::ALL.len()],
    rng: Rng,
    /// The power fails before the operation that brings this to zero.
    pub operations_left: Option<u32>,
    /// Taken at the power cut. The disk goes on working, but nothing after that counts.
    image: Option<Image>,
    pub fails_syncs: bool,
    pub is_stalled: bool,
}

#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

struct OpenFile(SimulatedDisk, usize);

fn apply(names: &mut BTreeMap<PathBuf, Node>, change: &NameChange) {
    for (path, node) in change {
        match node {
            Some(node) => names.insert(path.clone(), *node),
            None => names.remove(path),
        };
    }
}

impl State {
    pub fn has_power(&self) -> bool {
        self.image.is_none()
    }

    /// Cuts the power now, unless it is cut already, and gives what is left on the disk.
    pub fn cut_power(&mut self) -> Image {
        if let Some(image) = self.image.take() {
            return image;
        }
        let mut names = self.durable_names.clone();
        self.unsynced_names.iter().filter(|_| self.rng.bool()).for_each(|change| apply(&mut names, change));
        let is_reachable = |path: &Path| directory_of(path) == Path::new(".") || names.contains_key(directory_of(path));
        let mut survivor = |Content { current, durable, .. }: &Content| match current.starts_with(durable) {
            true if self.rng.bool() => current[..self.rng.usize(durable.len()..=current.len())].to_vec(),
            _ => durable.clone(),
        };
        let mut content =
            |node| if let Node::File(index) = node { Some(survivor(&self.contents[index])) } else { None };
        names.iter().filter(|(path, _)| is_reachable(path)).map(|(path, node)| (path.clone(), content(*node))).collect()
    }

    fn change_names(&mut self, change: NameChange) {
        apply(&mut self.names, &change);
        self.unsynced_names.push(change);
    }

    fn find(&self, path: &Path) -> io::Result<Node> {
        self.names.get(path).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl SimulatedDisk {
    pub fn new(image: Image, seed: u64) -> Self {
        let mut state = State { rng: Rng::with_seed(seed), ..State::default() };
        for (path, content) in image {
            let node = content.map_or(Node::Directory, |bytes| {
                state.contents.push(Content { current: bytes.clone(), durable: bytes, forgotten: 0..0 });
                Node::File(state.contents.len() - 1)
            });
            state.names.insert(path, node);
        }
        state.durable_names = state.names.clone();
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// The state for an operation that changes something, before which the power may fail.
    fn operate(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        if state.operations_left == Some(0) {
            state.image = Some(state.cut_power());
        }
        state.operations_left = state.operations_left.and_then(|left| left.checked_sub(1));
        state
    }

    pub fn has_jobs(&self) -> bool {
        self.state().lanes.iter().any(|lane| !lane.is_empty())
    }

    /// The process has ended. What it wrote stays, and what it had only queued does not.
    pub fn drop_jobs(&self) {
        let lanes = std::mem::take(&mut self.state().lanes);
        drop(lanes);
    }

    /// Lets some of the lanes run a job.
    pub fn work(&self) {
        for lane in Lane::ALL {
            let mut state = self.state();
            let runs = !state.is_stalled && state.rng.bool();
            drop(state);
            if runs {
                self.run_job(lane);
            }
        }
    }

    fn run_job(&self, lane: Lane) -> bool {
        let job = self.state().lanes[lane as usize].pop_front();
        job.map(|job| job(self)).is_some()
    }
}

impl Disk for SimulatedDisk {
    fn files(&self) -> &dyn Files {
        self
    }

    fn spawn(&mut self, lane: Lane, job: Job) {
        self.state().lanes[lane as usize].push_back(job);
    }

    fn drain(&mut self, lane: Lane) {
        assert!(!self.state().is_stalled, "the loop waits for a stalled disk");
        while self.run_job(lane) {}
    }
}

impl Files for SimulatedDisk {
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.operate();
        if let Ok(Node::File(index)) = state.find(path) {
            state.contents[index].current.clear();
            return Ok(Arc::new(OpenFile(self.clone(), index)));
        }
        let index = state.contents.len();
        state.contents.push(Content::default());
        state.change_names(vec![(path.into(), Some(Node::File(index)))]);
        Ok(Arc::new(OpenFile(self.clone(), index)))
    }

    fn open(&self, path: &Path, _: Access) -> io::Result<Arc<dyn File>> {
        let Node::File(index) = self.state().find(path)? else { return Err(io::ErrorKind::IsADirectory.into()) };
        Ok(Arc::new(OpenFile(self.clone(), index)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate();
        let node = state.find(from)?;
        state.change_names(vec![(to.into(), Some(node)), (from.into(), None)]);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.operate();
        state.find(path)?;
        state.change_names(vec![(path.into(), None)]);
        Ok(())
    }

    fn list(&self, path: &Path) -> io::Result<Vec<String>> {
        let state = self.state();
        state.find(path)?;
        let names = state.names.keys().filter(|name| directory_of(name) == path).filter_map(|name| name.file_name());
        Ok(names.map(|name| name.to_string_lossy().into_owned()).collect())
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        self.operate().change_names(vec![(path.into(), Some(Node::Directory))]);
        Ok(())
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        let State { unsynced_names, durable_names, .. } = &mut *self.operate();
        let synced = unsynced_names.extract_if(.., |change| directory_of(&change[0].0) == path);
        synced.for_each(|change| apply(durable_names, &change));
        Ok(())
    }
}

impl File for OpenFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.state().contents[self.1].current.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        buffer.copy_from_slice(&self.0.state().contents[self.1].current[offset as usize..][..buffer.len()]);
        Ok(())
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let current = &mut self.0.operate().contents[self.1].current;
        current.resize(current.len().max(offset as usize + bytes.len()), 0);
        current[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn reserve(&self, _offset: u64, _len: u64) -> io::Result<()> {
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.operate().contents[self.1].current.truncate(size as usize);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let State { contents, fails_syncs, .. } = &mut *self.0.operate();
        let Content { current, durable, forgotten } = &mut contents[self.1];
        if *fails_syncs {
            *forgotten = durable.len()..current.len();
            return Err(io::Error::other("Input/output error"));
        }
        durable.clone_from(current);
        durable.get_mut(forgotten.clone()).unwrap_or_default().fill(0);
        Ok(())
    }
}
