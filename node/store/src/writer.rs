//! A collection that is open for change.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use crate::{Collection, Event, OpenKey};

/// Derefs to the collection. When dropped, it counts and journals the change, and deletes an emptied key with `del`.
///
/// Borrowing it mutably counts as one change. A command that knows better says so with [`Writer::changes`].
pub struct Writer<'a, T: Collection> {
    key: OpenKey<'a>,
    event: Event,
    old_heap_bytes: usize,
    is_new: bool,
    was_borrowed: bool,
    changes: Option<usize>,
    is_counted: bool,
    collection: PhantomData<&'a mut T>,
}

impl<'a, T: Collection> Writer<'a, T> {
    #[inline]
    pub(crate) fn of_existing(key: OpenKey<'a>, old_heap_bytes: usize, event: Event) -> Self {
        Self {
            key,
            event,
            old_heap_bytes,
            is_new: false,
            was_borrowed: false,
            changes: None,
            is_counted: true,
            collection: PhantomData,
        }
    }

    pub(crate) fn of_new(key: OpenKey<'a>, old_heap_bytes: usize, event: Event) -> Self {
        let mut writer = Self::of_existing(key, old_heap_bytes, event);
        writer.is_new = true;
        writer
    }

    /// States how many elements changed. With none, there is no event and the command is not propagated.
    #[inline]
    pub fn changes(&mut self, changes: usize) {
        self.changes = Some(changes);
    }

    /// Journals the event whatever happened, but adds nothing to the count of changes: for the second half of a move.
    pub fn uncounted(&mut self) {
        self.is_counted = false;
    }

    /// Replaces the event that was given at the opening.
    pub fn set_event(&mut self, event: Event) {
        self.event = event;
    }

    /// Whether the key was missing at the opening.
    pub fn is_new(&self) -> bool {
        self.is_new
    }
}

impl<T: Collection> Deref for Writer<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.key.value().and_then(T::from_ref).expect("the type was checked at the opening")
    }
}

impl<T: Collection> DerefMut for Writer<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        self.was_borrowed = true;
        self.key.collection_mut().expect("the type was checked at the opening")
    }
}

impl<T: Collection> Drop for Writer<'_, T> {
    #[inline]
    fn drop(&mut self) {
        let (heap_bytes, is_empty) = (T::heap_bytes(self), T::is_empty(self));
        self.key.resized(self.old_heap_bytes, heap_bytes);

        let mut changes = self.changes.unwrap_or(usize::from(self.was_borrowed));
        let is_vacant = is_empty && !T::KEPT_WHEN_EMPTY;
        if self.is_new {
            if is_vacant || (is_empty && changes == 0) {
                return self.key.unlink();
            }
            self.key.announce_new();
        }
        if self.is_new || is_vacant {
            changes = changes.max(1);
        }
        if !self.is_counted {
            self.key.announce(self.event);
        } else if changes > 0 {
            self.key.changed(self.event, changes as u64);
        }
        if is_vacant {
            self.key.unlink();
            self.key.announce(Event::DEL);
        }
    }
}
