use crate::{Error, Result};
use std::alloc::{Layout, alloc, dealloc};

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
    start: Ptr<u8>,
    bytes: usize,
}

impl Default for Block {
    fn default() -> Self {
        Self { start: Ptr::new(std::ptr::without_provenance_mut(ALIGNMENT)), bytes: 0 }
    }
}

impl Block {
    pub fn new(bytes: u64) -> Result<Self> {
        let layout = usize::try_from(bytes.max(1))
            .ok()
            .and_then(|bytes| Layout::from_size_align(bytes, ALIGNMENT).ok())
            .ok_or(Error::OutOfMemory)?;
        let start = Ptr::new(unsafe { alloc(layout) });
        if start.is_null() {
            return Err(Error::OutOfMemory);
        }
        ask_for_huge_pages(start, layout.size());
        Ok(Self { start, bytes: layout.size() })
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
        if self.bytes > 0 {
            let layout = unsafe { Layout::from_size_align_unchecked(self.bytes, ALIGNMENT) };
            unsafe { dealloc(self.start.at(0), layout) };
        }
    }
}

/// Huge pages spare large operands most of their TLB misses and page faults. It is only advice.
#[cfg(target_os = "linux")]
pub fn ask_for_huge_pages(start: Ptr<u8>, bytes: usize) {
    use std::ffi::{c_int, c_void};
    unsafe extern "C" {
        fn madvise(address: *mut c_void, length: usize, advice: c_int) -> c_int;
    }
    const MADV_HUGEPAGE: c_int = 14;
    const HUGE_PAGE: usize = 2 << 20;
    let lead = start.at(0).align_offset(HUGE_PAGE);
    let whole_pages = bytes.saturating_sub(lead) / HUGE_PAGE;
    if whole_pages > 0 {
        unsafe { madvise(start.at(lead).cast(), whole_pages * HUGE_PAGE, MADV_HUGEPAGE) };
    }
}

#[cfg(not(target_os = "linux"))]
pub fn ask_for_huge_pages(_: Ptr<u8>, _: usize) {}
