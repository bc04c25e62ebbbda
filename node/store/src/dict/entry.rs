//! A key with its value and expiry, in one block:
//!
//! ```text
//! header (8) | deadline (8)? | value's handle (16)? | long key's length (8)? | key | inline string?
//! ```

use std::cell::Cell;
use std::num::NonZeroUsize;
use std::ptr::{self, NonNull};
use std::slice;

use super::chunk::prefetch;
use super::slab::{Slab, block_bytes};
use crate::{SharedString, Str, Value, ValueMut, ValueRef};

const HEADER_BYTES: usize = size_of::<Header>();
const HANDLE_BYTES: usize = 16;

/// A string is inline if it and its key together are no longer than this.
const MAX_INLINE_BYTES: usize = 4080;

/// In place of a key's length: it is too long for the header.
const LONG_KEY: usize = (1 << 12) - 1;

const ADDRESS_MASK: usize = (1 << 48) - 8;
const EXPIRING_BIT: usize = 1;

const _: () = assert!(usize::BITS == 64, "entries keep hash bits in the top of a 64-bit pointer");

/// A value on its way into an entry.
pub(crate) enum Content<'a> {
    /// A string, which goes inline if it is small.
    Bytes(&'a [u8]),
    /// A value that the entry holds by its handle.
    Held(Value),
}

impl Content<'_> {
    /// Lends `value` in its most compact form.
    pub fn of<R>(key: &[u8], value: Value, then: impl FnOnce(Content<'_>) -> R) -> R {
        match value {
            Value::String(string) if fits_inline(key, &string) => then(Content::Bytes(&string)),
            value => then(Content::Held(value)),
        }
    }
}

#[inline]
fn fits_inline(key: &[u8], value: &[u8]) -> bool {
    key.len() + value.len() <= MAX_INLINE_BYTES
}

/// Usage and stamp are cells because reads and walks change them.
#[repr(C)]
struct Header {
    usage: Cell<u32>,
    shape: Cell<Shape>,
}

/// From the low bits: kind (3), whether there is a deadline (1), stamp (4), key length (12), inline length (12).
#[derive(Clone, Copy)]
struct Shape(u32);

mod kind {
    pub const INLINE: u32 = 0;
    pub const STRING: u32 = 1;
    pub const LIST: u32 = 2;
    pub const HASH: u32 = 3;
    pub const SET: u32 = 4;
    pub const SORTED_SET: u32 = 5;
    pub const STREAM: u32 = 6;
}

impl Shape {
    const DEADLINE_BIT: u32 = 8;

    #[inline]
    fn new(kind: u32, has_deadline: bool, key_len: usize, inline_len: usize) -> Self {
        Self(kind | u32::from(has_deadline) << 3 | (key_len.min(LONG_KEY) as u32) << 8 | (inline_len as u32) << 20)
    }

    #[inline]
    fn kind(self) -> u32 {
        self.0 & 7
    }

    #[inline]
    fn stamp(self) -> u8 {
        (self.0 >> 4 & 15) as u8
    }

    #[inline]
    fn with_stamp(self, stamp: u8) -> Self {
        Self(self.0 & !0xf0 | u32::from(stamp & 15) << 4)
    }

    #[inline]
    fn short_key_len(self) -> usize {
        (self.0 >> 8) as usize & LONG_KEY
    }

    #[inline]
    fn inline_len(self) -> usize {
        (self.0 >> 20) as usize
    }

    /// Where the handle is, or would be.
    #[inline]
    fn body_offset(self) -> usize {
        HEADER_BYTES + (self.0 & Self::DEADLINE_BIT) as usize
    }

    #[inline]
    fn key_offset(self) -> usize {
        match (self.kind(), self.short_key_len()) {
            (kind::INLINE, _) => self.body_offset(),
            (_, LONG_KEY) => self.body_offset() + HANDLE_BYTES + size_of::<usize>(),
            _ => self.body_offset() + HANDLE_BYTES,
        }
    }
}

/// The owning pointer to an entry, as it lies in a bucket.
///
/// Its spare bits hold what a table wants to know without a cache miss: the top 16 are the entry's position in its
/// segment, and the lowest says that it has a deadline.
///
/// The block belongs to the slab of the dictionary that holds the entry, and every `slab` argument is that one.
#[repr(transparent)]
pub(crate) struct Entry(NonNull<u8>);

impl Entry {
    pub const MAX_STAMP: u8 = 15;

    #[inline]
    pub(super) fn new(slab: &mut Slab, key: &[u8], content: Content<'_>, deadline: Option<i64>, usage: u32) -> Self {
        let value = match content {
            Content::Bytes(bytes) if fits_inline(key, bytes) => {
                return Self::without_handle(slab, kind::INLINE, key, bytes, deadline, usage);
            }
            Content::Bytes(bytes) => Value::String(bytes.to_vec().into()),
            Content::Held(value) => value,
        };
        match value {
            Value::String(handle) => Self::holding(slab, kind::STRING, key, handle, deadline, usage),
            Value::List(handle) => Self::holding(slab, kind::LIST, key, handle, deadline, usage),
            Value::Hash(handle) => Self::holding(slab, kind::HASH, key, handle, deadline, usage),
            Value::Set(handle) => Self::holding(slab, kind::SET, key, handle, deadline, usage),
            Value::SortedSet(handle) => Self::holding(slab, kind::SORTED_SET, key, handle, deadline, usage),
            Value::Stream(handle) => Self::holding(slab, kind::STREAM, key, handle, deadline, usage),
        }
    }

    fn holding<T>(slab: &mut Slab, kind: u32, key: &[u8], handle: T, deadline: Option<i64>, usage: u32) -> Self {
        const { assert!(size_of::<T>() <= HANDLE_BYTES && align_of::<T>() <= 8, "a value's handle must fit its entry") };
        let entry = Self::without_handle(slab, kind, key, &[], deadline, usage);
        // SAFETY: an entry of this kind has aligned room for a handle.
        unsafe { entry.handle::<T>().write(handle) };
        entry
    }

    #[inline]
    fn without_handle(
        slab: &mut Slab,
        kind: u32,
        key: &[u8],
        inline: &[u8],
        deadline: Option<i64>,
        usage: u32,
    ) -> Self {
        let shape = Shape::new(kind, deadline.is_some(), key.len(), inline.len());
        let block = slab.allocate(shape.key_offset() + key.len() + inline.len());
        // SAFETY: the block is new, aligned to 8, and as long as the layout that `shape` describes.
        unsafe {
            block.cast().write(Header { usage: Cell::new(usage), shape: Cell::new(shape) });
            if let Some(deadline) = deadline {
                block.add(HEADER_BYTES).cast().write(deadline);
            }
            let key_start = block.add(shape.key_offset());
            if shape.short_key_len() == LONG_KEY {
                key_start.cast::<usize>().sub(1).write(key.len());
            }
            ptr::copy_nonoverlapping(key.as_ptr(), key_start.as_ptr(), key.len());
            ptr::copy_nonoverlapping(inline.as_ptr(), key_start.add(key.len()).as_ptr(), inline.len());
        }
        Self::pointing_at(block, deadline.is_some(), 0)
    }

    #[inline]
    fn pointing_at(block: NonNull<u8>, is_expiring: bool, position: u16) -> Self {
        assert!(block.addr().get() & !ADDRESS_MASK == 0, "addresses have 48 bits");
        Self(block.map_addr(|address| address | usize::from(is_expiring) | usize::from(position) << 48))
    }

    #[inline]
    fn block(&self) -> NonNull<u8> {
        // SAFETY: the masked bits are the address of the block, which is not null.
        self.0.map_addr(|tagged| unsafe { NonZeroUsize::new_unchecked(tagged.get() & ADDRESS_MASK) })
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: every block starts with a header, and lives as long as its entry.
        unsafe { self.block().cast().as_ref() }
    }

    #[inline]
    fn shape(&self) -> Shape {
        self.header().shape.get()
    }

    #[inline]
    fn handle<T>(&self) -> NonNull<T> {
        // SAFETY: the offset is within the block, or at its end.
        unsafe { self.block().add(self.shape().body_offset()).cast() }
    }

    #[inline]
    pub(super) fn position(&self) -> u16 {
        (self.0.addr().get() >> 48) as u16
    }

    #[inline]
    pub(super) fn set_position(&mut self, position: u16) {
        *self = Self::pointing_at(self.block(), self.is_expiring(), position);
    }

    #[inline]
    pub(super) fn is_expiring(&self) -> bool {
        self.0.addr().get() & EXPIRING_BIT != 0
    }

    /// Starts to load the header and what follows it, which for a small entry may straddle two cache lines.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.block().as_ptr());
        prefetch(self.block().as_ptr().wrapping_add(56));
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the key was written at this offset, after its length if that is long.
        unsafe {
            let start = self.block().add(shape.key_offset());
            let len = match shape.short_key_len() {
                LONG_KEY => start.cast::<usize>().sub(1).read(),
                len => len,
            };
            slice::from_raw_parts(start.as_ptr(), len)
        }
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        let shape = self.shape();
        // SAFETY: the kind says what was written: the string after the key, or a handle of that type.
        unsafe {
            match shape.kind() {
                kind::INLINE => {
                    let start = self.block().add(shape.body_offset() + shape.short_key_len());
                    ValueRef::String(Str::Inline(slice::from_raw_parts(start.as_ptr(), shape.inline_len())))
                }
                kind::STRING => ValueRef::String(Str::Shared(self.handle().as_ref())),
                kind::LIST => ValueRef::List(self.handle().as_ref()),
                kind::HASH => ValueRef::Hash(self.handle().as_ref()),
                kind::SET => ValueRef::Set(self.handle().as_ref()),
                kind::SORTED_SET => ValueRef::SortedSet(self.handle().as_ref()),
                _ => ValueRef::Stream(self.handle().as_ref()),
            }
        }
    }

    /// The value, unless it is inline.
    #[inline]
    pub(super) fn value_mut(&mut self) -> Option<ValueMut<'_>> {
        // SAFETY: the kind is that of the handle, and the entry is its only owner.
        unsafe {
            Some(match self.shape().kind() {
                kind::INLINE => return None,
                kind::STRING => ValueMut::String(self.handle().as_mut()),
                kind::LIST => ValueMut::List(self.handle().as_mut()),
                kind::HASH => ValueMut::Hash(self.handle().as_mut()),
                kind::SET => ValueMut::Set(self.handle().as_mut()),
                kind::SORTED_SET => ValueMut::SortedSet(self.handle().as_mut()),
                _ => ValueMut::Stream(self.handle().as_mut()),
            })
        }
    }

    #[inline]
    pub fn deadline(&self) -> Option<i64> {
        // SAFETY: an expiring entry has its deadline after the header.
        self.is_expiring().then(|| unsafe { self.block().add(HEADER_BYTES).cast().read() })
    }

    #[inline]
    pub fn is_expired(&self, now_ms: i64) -> bool {
        self.deadline().is_some_and(|deadline| deadline < now_ms)
    }

    #[inline]
    pub fn usage(&self) -> u32 {
        self.header().usage.get()
    }

    #[inline]
    pub fn set_usage(&self, usage: u32) {
        self.header().usage.set(usage);
    }

    #[inline]
    pub fn stamp(&self) -> u8 {
        self.shape().stamp()
    }

    #[inline]
    pub fn set_stamp(&self, stamp: u8) {
        self.header().shape.set(self.shape().with_stamp(stamp));
    }

    /// Returns the stamp and wipes it. An entry without one is not written, so its cache line stays clean.
    #[inline]
    pub fn take_stamp(&self) -> u8 {
        let stamp = self.stamp();
        if stamp != 0 {
            self.set_stamp(0);
        }
        stamp
    }

    #[inline]
    fn len(&self) -> usize {
        self.shape().key_offset() + self.key().len() + self.shape().inline_len()
    }

    /// The bytes of the block, and those that the value owns elsewhere.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.block_bytes() + self.value().heap_bytes()
    }

    #[inline]
    pub(super) fn block_bytes(&self) -> usize {
        block_bytes(self.len())
    }

    /// Takes a new string without changing the size of anything, if that can be done.
    #[inline]
    pub(super) fn try_refill(&mut self, bytes: &[u8]) -> bool {
        let shape = self.shape();
        if shape.kind() != kind::INLINE {
            let string = self.value_mut().and_then(<SharedString as crate::Stored>::from_mut);
            return bytes.len() > MAX_INLINE_BYTES && string.is_some_and(|string| string.try_refill(bytes));
        }
        let offset = shape.body_offset() + shape.short_key_len();
        let fits = bytes.len() == shape.inline_len()
            || (fits_inline(self.key(), bytes) && block_bytes(offset + bytes.len()) == self.block_bytes());
        if fits {
            // SAFETY: the new string ends within the block, which `bytes` cannot borrow from while `self` is mutable.
            unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.block().add(offset).as_ptr(), bytes.len()) };
            self.header().shape.set(Shape(shape.0 & ((1 << 20) - 1) | (bytes.len() as u32) << 20));
        }
        fits
    }

    /// Changes the deadline. Gaining or losing one moves the entry to another block.
    #[inline]
    pub(super) fn set_deadline(&mut self, slab: &mut Slab, deadline: Option<i64>) {
        if deadline.is_some() != self.is_expiring() {
            self.move_to_new_block(slab, deadline);
        } else if let Some(deadline) = deadline {
            // SAFETY: an expiring entry has its deadline after the header.
            unsafe { self.block().add(HEADER_BYTES).cast().write(deadline) };
        }
    }

    /// Moves the entry if its page is being evacuated.
    pub(super) fn evacuate(&mut self, slab: &mut Slab) {
        if slab.is_evacuating(self.block()) {
            self.move_to_new_block(slab, self.deadline());
        }
    }

    fn move_to_new_block(&mut self, slab: &mut Slab, deadline: Option<i64>) {
        let (old, old_len, old_shape) = (self.block(), self.len(), self.shape());
        let shape =
            Shape(old_shape.0 & !Shape::DEADLINE_BIT | if deadline.is_some() { Shape::DEADLINE_BIT } else { 0 });
        let body_len = old_len - old_shape.body_offset();
        let block = slab.allocate(shape.body_offset() + body_len);
        // SAFETY: the new block has room for the header, the deadline and the body. Copying the body moves the handle,
        // as the old block is freed without dropping it, and `self` then points at the new one.
        unsafe {
            block.cast().write(Header { usage: Cell::new(self.usage()), shape: Cell::new(shape) });
            if let Some(deadline) = deadline {
                block.add(HEADER_BYTES).cast().write(deadline);
            }
            old.add(old_shape.body_offset()).copy_to_nonoverlapping(block.add(shape.body_offset()), body_len);
            slab.free(old, old_len);
        }
        *self = Self::pointing_at(block, deadline.is_some(), self.position());
    }

    /// Frees the block, and returns the value unless it was inline.
    #[inline]
    pub(super) fn free(self, slab: &mut Slab) -> Option<Value> {
        // SAFETY: the kind is that of the handle. The entry is consumed, so the handle is read once, and the block is
        // not used again.
        unsafe {
            let value = match self.shape().kind() {
                kind::INLINE => None,
                kind::STRING => Some(Value::String(self.handle().read())),
                kind::LIST => Some(Value::List(self.handle().read())),
                kind::HASH => Some(Value::Hash(self.handle().read())),
                kind::SET => Some(Value::Set(self.handle().read())),
                kind::SORTED_SET => Some(Value::SortedSet(self.handle().read())),
                _ => Some(Value::Stream(self.handle().read())),
            };
            slab.free(self.block(), self.len());
            value
        }
    }
}
