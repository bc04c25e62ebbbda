//! Data that has left the keyspace, and would take too long to free on the command thread.

use crate::Value;
use crate::dict::Dict;

/// Dropping this frees the memory, on whichever thread does it.
pub struct Garbage {
    objects: usize,
    heap_bytes: usize,
    _remains: Box<dyn Send>,
}

impl Garbage {
    /// Below this, handing a value to another thread costs more than freeing it.
    const MIN_VALUE_BYTES: usize = 64 * 1024;

    /// Frees a small value at once.
    pub(crate) fn of_value(value: Value) -> Option<Self> {
        let bytes = value.as_ref().heap_bytes();
        (bytes >= Self::MIN_VALUE_BYTES).then(|| Self { objects: 1, heap_bytes: bytes, _remains: Box::new(value) })
    }

    pub(crate) fn of_values(values: Vec<Value>) -> Option<Self> {
        let (objects, heap_bytes) = (values.len(), values.iter().map(|value| value.as_ref().heap_bytes()).sum());
        (heap_bytes >= Self::MIN_VALUE_BYTES).then(|| Self { objects, heap_bytes, _remains: Box::new(values) })
    }

    pub(crate) fn of_dict(dict: Dict) -> Self {
        let memory = dict.memory();
        Self { objects: dict.len(), heap_bytes: memory.used_bytes() - memory.paged_bytes, _remains: Box::new(dict) }
    }

    /// How many values it holds.
    pub fn objects(&self) -> usize {
        self.objects
    }

    /// The bytes that it holds of the global allocator.
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }
}
