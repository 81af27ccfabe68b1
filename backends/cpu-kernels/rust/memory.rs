use crate::{Error, Result};
use std::alloc::{Layout, alloc, dealloc};
use std::ffi::c_int;

/// Every tensor, workspace part and scratch area starts on a cache line.
pub const ALIGNMENT: usize = 64;

/// An address that tasks may share. They must write to disjoint parts.
pub struct Ptr<T>(*mut T);

unsafe impl<T> Send for Ptr<T> {}
unsafe impl<T> Sync for Ptr<T> {}
impl<T> Copy for Ptr<T> {}

impl<T> Clone for Ptr<T> {
    #[inline(always)]
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Ptr<T> {
    #[inline(always)]
    pub fn new(address: *mut T) -> Self {
        Self(address)
    }

    #[inline(always)]
    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    #[inline(always)]
    pub fn cast<U>(self) -> Ptr<U> {
        Ptr(self.0.cast())
    }

    /// The address of element `index`.
    #[inline(always)]
    pub fn at(self, index: usize) -> *mut T {
        self.0.wrapping_add(index)
    }

    /// The elements from `index` on.
    #[inline(always)]
    pub fn skip(self, index: usize) -> Self {
        Self(self.at(index))
    }

    #[inline(always)]
    pub unsafe fn slice<'a>(self, start: usize, length: usize) -> &'a [T] {
        std::slice::from_raw_parts(self.at(start), length)
    }

    #[inline(always)]
    pub unsafe fn slice_mut<'a>(self, start: usize, length: usize) -> &'a mut [T] {
        std::slice::from_raw_parts_mut(self.at(start), length)
    }
}

/// Owned, aligned memory of unspecified content.
pub struct Block {
    allocation: Ptr<u8>,
    start: Ptr<u8>,
    bytes: usize,
}

impl Default for Block {
    fn default() -> Self {
        let start = Ptr::new(std::ptr::without_provenance_mut(ALIGNMENT));
        Self { allocation: start, start, bytes: 0 }
    }
}

/// A large block is aligned by hand. glibc's `posix_memalign` leaves scraps beside it that keep its
/// hole from merging with others, so a process whose shapes change would keep growing.
fn layout_of(bytes: usize) -> Option<Layout> {
    const LEAST_LARGE: usize = 64 << 10;
    if bytes < LEAST_LARGE {
        Layout::from_size_align(bytes, ALIGNMENT).ok()
    } else {
        Layout::from_size_align(bytes.checked_add(ALIGNMENT)?, 1).ok()
    }
}

impl Block {
    pub fn new(bytes: u64) -> Result<Self> {
        let bytes = usize::try_from(bytes.max(1)).map_err(|_| Error::OutOfMemory)?;
        let allocation = Ptr::new(unsafe { alloc(layout_of(bytes).ok_or(Error::OutOfMemory)?) });
        if allocation.is_null() {
            return Err(Error::OutOfMemory);
        }
        let start = allocation.skip(allocation.at(0).addr().wrapping_neg() % ALIGNMENT);
        ask_for_huge_pages(start, bytes);
        Ok(Self { allocation, start, bytes })
    }

    pub fn start(&self) -> Ptr<u8> {
        self.start
    }

    pub fn bytes(&self) -> u64 {
        self.bytes as u64
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        if let Some(layout) = layout_of(self.bytes).filter(|_| self.bytes > 0) {
            // glibc would keep the pages, so the process would outgrow the pool's cap.
            advise(self.start, self.bytes, LARGEST_PAGE, MADV_DONTNEED);
            unsafe { dealloc(self.allocation.at(0), layout) };
        }
    }
}

const MADV_DONTNEED: c_int = 4;
const MADV_HUGEPAGE: c_int = 14;
/// A multiple of every size that Linux gives an ordinary page.
const LARGEST_PAGE: usize = 64 << 10;
const HUGE_PAGE: usize = 2 << 20;

/// Huge pages spare large operands most of their TLB misses and page faults. It is only advice.
pub fn ask_for_huge_pages(start: Ptr<u8>, bytes: usize) {
    advise(start, bytes, HUGE_PAGE, MADV_HUGEPAGE);
}

/// Calls `madvise` on the pages that lie wholly inside the range.
#[cfg(target_os = "linux")]
fn advise(start: Ptr<u8>, bytes: usize, page: usize, advice: c_int) {
    unsafe extern "C" {
        fn madvise(address: *mut std::ffi::c_void, length: usize, advice: c_int) -> c_int;
    }
    let lead = start.at(0).align_offset(page);
    let whole_pages = bytes.saturating_sub(lead) / page;
    if whole_pages > 0 {
        unsafe { madvise(start.at(lead).cast(), whole_pages * page, advice) };
    }
}

#[cfg(not(target_os = "linux"))]
fn advise(_: Ptr<u8>, _: usize, _: usize, _: c_int) {}
