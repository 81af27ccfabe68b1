//! Which cache level a stream is best fetched into.
use super::quad;
use super::vendor::is_amd;

/// The chosen level. A short loop does better to keep this than to ask on each turn.
#[derive(Clone, Copy)]
pub struct Fetcher {
    to_first_level: bool,
}

impl Fetcher {
    /// AMD's first level takes enough requests at once to keep memory busy. Elsewhere the second takes
    /// more, so streams arrive up to half as fast again there.
    #[inline(always)]
    pub fn chosen() -> Self {
        Self { to_first_level: is_amd() }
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
