//! An ordered map from stream ids, in shared runs, so that a copy of a huge pending list is cheap.

use std::collections::VecDeque;
use std::sync::Arc;

use super::StreamId;

const RUN_LEN: usize = 128;

type Run<V> = Arc<Vec<(StreamId, V)>>;

#[derive(Clone, Debug)]
pub(super) struct IdMap<V> {
    /// None of them is empty.
    runs: VecDeque<Run<V>>,
    len: usize,
}

impl<V> Default for IdMap<V> {
    fn default() -> Self {
        Self { runs: VecDeque::new(), len: 0 }
    }
}

impl<V: Clone> IdMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: StreamId) -> Option<&V> {
        let (run, Ok(index)) = self.find(id) else { return None };
        Some(&self.runs[run][index].1)
    }

    pub fn last_id(&self) -> Option<StreamId> {
        self.runs.back()?.last().map(|(id, _)| *id)
    }

    /// Everything from `start` on, in order.
    pub fn iter_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &V)> + Clone {
        let (run, Ok(index) | Err(index)) = self.find(start);
        self.runs.range(run..).flat_map(|run| run.iter()).skip(index).map(|(id, value)| (*id, value))
    }

    pub fn insert(&mut self, id: StreamId, value: V) -> Option<V> {
        match self.find(id) {
            (run, Ok(index)) => {
                return Some(std::mem::replace(&mut Arc::make_mut(&mut self.runs[run])[index].1, value));
            }
            (run, Err(_)) if run == self.runs.len() => match self.runs.back_mut().filter(|tail| tail.len() < RUN_LEN) {
                Some(tail) => Arc::make_mut(tail).push((id, value)),
                None => self.runs.push_back(Arc::new(vec![(id, value)])),
            },
            (run, Err(index)) => {
                let items = Arc::make_mut(&mut self.runs[run]);
                items.insert(index, (id, value));
                if items.len() > RUN_LEN {
                    let upper = items.split_off(RUN_LEN / 2);
                    items.shrink_to(RUN_LEN);
                    self.runs.insert(run + 1, Arc::new(upper));
                }
            }
        }
        self.len += 1;
        None
    }

    pub fn remove(&mut self, id: StreamId) -> Option<V> {
        let (run, Ok(index)) = self.find(id) else { return None };
        let items = Arc::make_mut(&mut self.runs[run]);
        let (_, value) = items.remove(index);
        if items.is_empty() {
            self.runs.remove(run);
        } else if items.len() * 4 < items.capacity() {
            // A few entries that are never acknowledged must not each pin a whole run.
            items.shrink_to_fit();
        }
        self.len -= 1;
        Some(value)
    }

    pub fn heap_bytes(&self) -> usize {
        let run_bytes = size_of::<Run<V>>() + super::ARC_HEADER_BYTES + size_of::<Vec<()>>();
        self.len * size_of::<(StreamId, V)>() + self.runs.len() * run_bytes
    }

    /// The first run that reaches `id`, and where in it `id` is or would go.
    fn find(&self, id: StreamId) -> (usize, Result<usize, usize>) {
        let run = self.runs.partition_point(|run| run.last().is_some_and(|(last, _)| *last < id));
        (run, self.runs.get(run).map_or(Err(0), |items| items.binary_search_by_key(&id, |(id, _)| *id)))
    }
}
