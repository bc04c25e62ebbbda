//! Memory taken straight from the system, in pieces of the size and alignment of a huge page.

use std::alloc::{Layout, handle_alloc_error};
use std::ptr::{self, NonNull};

pub(super) const CHUNK_BYTES: usize = 2 << 20;

/// A mapping that costs no memory until it is written.
pub(super) struct Chunk {
    start: NonNull<u8>,
    is_huge: bool,
}

// SAFETY: a chunk is the only owner of its mapping, which any thread may use and unmap.
unsafe impl Send for Chunk {}

impl Chunk {
    pub fn map() -> Self {
        let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: a new anonymous mapping, at an address of the system's choice, touches no existing memory.
        let mapping = unsafe { libc::mmap(ptr::null_mut(), 2 * CHUNK_BYTES, protection, flags, -1, 0) };
        let Some(mapping) = NonNull::new(mapping.cast::<u8>()).filter(|_| mapping != libc::MAP_FAILED) else {
            handle_alloc_error(Layout::new::<[u8; CHUNK_BYTES]>())
        };
        // The highest aligned chunk: mappings grow downwards, so neighbours touch and the kernel merges them.
        let head = CHUNK_BYTES - mapping.addr().get() % CHUNK_BYTES;
        // SAFETY: `head` is at most one chunk and the mapping is two, so the chunk and both margins lie within it.
        let start = unsafe {
            libc::munmap(mapping.as_ptr().cast(), head);
            if head < CHUNK_BYTES {
                libc::munmap(mapping.add(head + CHUNK_BYTES).as_ptr().cast(), CHUNK_BYTES - head);
            }
            mapping.add(head)
        };
        let mut chunk = Self { start, is_huge: true };
        // Where huge pages are the system's default, one key would otherwise cost two megabytes.
        chunk.set_huge(false);
        chunk
    }

    /// A chunk that already has its huge page, if the system gives one.
    pub fn map_huge() -> Self {
        let mut chunk = Self::map();
        chunk.set_huge(true);
        // SAFETY: the byte is the chunk's first.
        unsafe { chunk.start.write_volatile(0) };
        chunk
    }

    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// Asks for a huge page, or for none. A refusal costs only speed.
    pub fn set_huge(&mut self, is_huge: bool) {
        if std::mem::replace(&mut self.is_huge, is_huge) != is_huge {
            #[cfg(target_os = "linux")]
            {
                let advice = if is_huge { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
                // SAFETY: the range is this chunk's, and the advice leaves its contents alone.
                unsafe { libc::madvise(self.start.as_ptr().cast(), CHUNK_BYTES, advice) };
            }
        }
    }

    /// Returns a range's memory to the system.
    ///
    /// # Safety
    /// The range lies within the chunk, and nothing in it is in use.
    pub unsafe fn release(&mut self, start: NonNull<u8>, bytes: usize) {
        // The kernel would otherwise fill the hole again to make a huge page.
        self.set_huge(false);
        // SAFETY: the caller has no use for the contents.
        unsafe { libc::madvise(start.as_ptr().cast(), bytes, libc::MADV_DONTNEED) };
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: the range is this chunk's own mapping.
        unsafe { libc::munmap(self.start.as_ptr().cast(), CHUNK_BYTES) };
    }
}

/// Starts to load the cache lines of a value, up to `most_bytes` of it. For an empty one, the line where it would start.
#[inline(always)]
pub fn prefetch_bytes<T: ?Sized>(value: &T, most_bytes: usize) {
    let (start, bytes) = (ptr::from_ref(value).cast::<u8>(), size_of_val(value).min(most_bytes));
    (0..bytes).step_by(64).chain([bytes.saturating_sub(1)]).for_each(|offset| prefetch(start.wrapping_add(offset)));
}

/// Starts to load a cache line.
#[inline(always)]
pub(super) fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, and faults at no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint, and faults at no address.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}
