//! A map by node id, for tables that every message reads and few change.

use std::ops::Index;

use crate::NodeId;

/// In the order of the ids. A lookup searches one small array, and any entry can be reached by its position.
#[derive(Clone, Debug)]
pub(crate) struct IdMap<T> {
    /// The first bytes of each id, which nearly always tell it from the rest.
    prefixes: Vec<u64>,
    entries: Vec<(NodeId, T)>,
}

fn prefix(id: &NodeId) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| id.as_bytes()[at]))
}

impl<T> IdMap<T> {
    pub const fn new() -> IdMap<T> {
        IdMap { prefixes: Vec::new(), entries: Vec::new() }
    }

    /// Where the id is, or where it would go.
    fn position(&self, id: &NodeId) -> Result<usize, usize> {
        let at = self.prefixes.binary_search(&prefix(id))?;
        if self.entries[at].0 == *id { Ok(at) } else { self.entries.binary_search_by(|(other, _)| other.cmp(id)) }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains_key(&self, id: &NodeId) -> bool {
        self.position(id).is_ok()
    }

    pub fn get(&self, id: &NodeId) -> Option<&T> {
        self.position(id).ok().map(|at| self.at(at))
    }

    pub fn get_mut(&mut self, id: &NodeId) -> Option<&mut T> {
        self.position(id).ok().map(|at| &mut self.entries[at].1)
    }

    pub fn at(&self, position: usize) -> &T {
        &self.entries[position].1
    }

    pub fn insert(&mut self, id: NodeId, value: T) {
        match self.position(&id) {
            Ok(at) => self.entries[at].1 = value,
            Err(at) => {
                self.prefixes.insert(at, prefix(&id));
                self.entries.insert(at, (id, value));
            }
        }
    }

    pub fn remove(&mut self, id: &NodeId) -> Option<T> {
        let at = self.position(id).ok()?;
        self.prefixes.remove(at);
        Some(self.entries.remove(at).1)
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().map(|(_, value)| value)
    }
}

impl<T> Index<&NodeId> for IdMap<T> {
    type Output = T;

    fn index(&self, id: &NodeId) -> &T {
        self.get(id).expect("the node is known")
    }
}

impl<T> FromIterator<(NodeId, T)> for IdMap<T> {
    fn from_iter<I: IntoIterator<Item = (NodeId, T)>>(entries: I) -> IdMap<T> {
        let mut map = IdMap::new();
        entries.into_iter().for_each(|(id, value)| map.insert(id, value));
        map
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_as_an_ordered_map_even_when_ids_share_their_start() {
        let (mut map, mut model, mut rng) = (IdMap::new(), BTreeMap::new(), fastrand::Rng::with_seed(1));
        for value in 0..2000 {
            let id = NodeId::parse(format!("{:08}{:032}", rng.u8(..8), rng.u8(..8)).as_bytes()).unwrap();
            assert_eq!(map.get(&id), model.get(&id));
            if rng.bool() {
                map.insert(id, value);
                model.insert(id, value);
            } else {
                assert_eq!(map.remove(&id), model.remove(&id));
            }
            assert!(map.values().eq(model.values()));
        }
    }
}
