//! Whose processor this is, where that decides which of two ways is faster.
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static AMD: AtomicBool = AtomicBool::new(false);

#[cfg(target_arch = "x86_64")]
pub fn identify() {
    #[allow(unused_unsafe, reason = "older compilers ask for it")]
    let vendor = unsafe { core::arch::x86_64::__cpuid(0) };
    AMD.store(vendor.ebx == u32::from_le_bytes(*b"Auth"), Relaxed);
}

#[inline(always)]
pub fn is_amd() -> bool {
    cfg!(target_arch = "x86_64") && AMD.load(Relaxed)
}
