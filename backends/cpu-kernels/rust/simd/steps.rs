//! Control over how the innermost loops move their addresses.
use std::ops::Range;

/// Hides how an address moves from the compiler, which would otherwise rewrite the loop to work
/// out each offset from it in an instruction of its own.
#[inline(always)]
#[allow(clippy::pointers_in_nomem_asm_block)]
pub unsafe fn opaque<T>(mut address: *const T) -> *const T {
    #[cfg(target_arch = "wasm32")]
    core::arch::asm!("/* {0} */", inout(local) address, options(pure, nomem, nostack));
    #[cfg(not(target_arch = "wasm32"))]
    core::arch::asm!("/* {0} */", inout(reg) address, options(pure, nomem, nostack, preserves_flags));
    address
}

/// The same address, as a base that neighbouring vectors are at constant offsets from. In
/// WebAssembly each of their addresses would otherwise take an addition of its own.
#[inline(always)]
pub unsafe fn anchored<T>(address: *const T) -> *const T {
    if cfg!(target_arch = "wasm32") { opaque(address) } else { address }
}

/// Calls `step` with each place in `words`, which is not empty, and the matching one in `vectors`.
/// Both come with their stride.
///
/// For WebAssembly four steps share a turn of the loop, and so its stack check. Each keeps its own
/// exit: without one, V8 would load for all four before it multiplies, and spill the sums.
#[inline(always)]
pub unsafe fn repeat_steps<T>(
    (words, word_stride): (Range<*const i32>, usize),
    (mut vectors, vector_stride): (*const T, usize),
    mut step: impl FnMut(*const i32, *const T),
) {
    let mut word = words.start;
    macro_rules! steps {
        ($($index:literal)*) => {$(
            step(word, vectors.add($index * vector_stride));
            word = word.add(word_stride);
            if cfg!(target_arch = "wasm32") {
                word = opaque(word);
            }
            if word == words.end {
                return;
            }
        )*};
    }
    loop {
        if cfg!(target_arch = "wasm32") {
            steps!(0 1 2 3);
            vectors = opaque(vectors.add(4 * vector_stride));
        } else {
            steps!(0);
            vectors = vectors.add(vector_stride);
        }
    }
}
