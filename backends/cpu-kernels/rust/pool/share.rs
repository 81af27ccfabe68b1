//! The tasks that one thread has yet to start: a range that it works through from the front, and
//! that idle threads halve from the back.
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The start is in the low half of the word and the end in the high half.
#[derive(Default)]
#[repr(align(128))]
pub struct Share(AtomicU64);

fn encode(tasks: Range<usize>) -> u64 {
    tasks.start as u64 | (tasks.end as u64) << 32
}

fn decode(word: u64) -> Range<usize> {
    word as u32 as usize..(word >> 32) as usize
}

impl Share {
    /// Only for an empty share, which no other thread changes.
    pub fn set(&self, tasks: Range<usize>) {
        self.0.store(encode(tasks), Relaxed);
    }

    pub fn take_first(&self) -> Option<usize> {
        self.shrink(|tasks| tasks.start + 1..tasks.end).map(|before| before.start)
    }

    /// Takes a last task too.
    pub fn take_later_half(&self) -> Option<Range<usize>> {
        let middle = |tasks: &Range<usize>| tasks.start + tasks.len() / 2;
        self.shrink(|tasks| tasks.start..middle(&tasks)).map(|before| middle(&before)..before.end)
    }

    /// Gives the range as it was, unless that was empty.
    fn shrink(&self, rest: impl Fn(Range<usize>) -> Range<usize>) -> Option<Range<usize>> {
        let update = |word| Some(decode(word)).filter(|tasks| !tasks.is_empty()).map(&rest);
        self.0.fetch_update(Relaxed, Relaxed, |word| update(word).map(encode)).ok().map(decode)
    }
}
