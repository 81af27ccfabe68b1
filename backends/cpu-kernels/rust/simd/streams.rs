//! Which cache level a stream is best fetched into.
use super::quad;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static TO_FIRST_LEVEL: AtomicBool = AtomicBool::new(false);

/// AMD's first level takes enough requests at once to keep memory busy. Elsewhere the second takes
/// more, so streams arrive up to half as fast again there.
#[cfg(target_arch = "x86_64")]
pub fn choose_level() {
    #[allow(unused_unsafe, reason = "older compilers ask for it")]
    let vendor = unsafe { core::arch::x86_64::__cpuid(0) };
    TO_FIRST_LEVEL.store(vendor.ebx == u32::from_le_bytes(*b"Auth"), Relaxed);
}

/// The chosen level. A short loop does better to keep this than to ask on each turn.
#[derive(Clone, Copy)]
pub struct Fetcher {
    to_first_level: bool,
}

impl Fetcher {
    #[inline(always)]
    pub fn chosen() -> Self {
        Self { to_first_level: cfg!(target_arch = "x86_64") && TO_FIRST_LEVEL.load(Relaxed) }
    }

    /// Asks for `lines` cache lines, `step` bytes apart. Any address will do.
    #[inline(always)]
    pub fn fetch(self, start: *const u8, lines: usize, step: usize) {
        let addresses = (0..lines).map(|line| start.wrapping_add(line * step));
        if self.to_first_level {
            addresses.for_each(|line| unsafe { quad::prefetch(line) });
        } else {
            addresses.for_each(|line| unsafe { quad::prefetch_far(line) });
        }
    }
}
