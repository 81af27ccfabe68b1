//! Work on runs of consecutive elements. Most are too short to be worth a call of `memcpy`.
use crate::simd::Simd;
use crate::simd::quad::Quad;

/// Copies from one to two `T`s, as a first and a last that may overlap.
#[inline(always)]
unsafe fn copy_ends<T>(from: *const u8, to: *mut u8, bytes: usize) {
    let last = bytes - size_of::<T>();
    to.cast::<T>().write_unaligned(from.cast::<T>().read_unaligned());
    to.add(last).cast::<T>().write_unaligned(from.add(last).cast::<T>().read_unaligned());
}

#[inline(always)]
pub unsafe fn copy<S: Simd>(from: *const u8, to: *mut u8, bytes: usize) {
    let vector = 4 * S::LANES;
    if bytes >= vector {
        let mut done = 0;
        while done + 2 * vector < bytes {
            copy_ends::<S::I>(from.add(done), to.add(done), 2 * vector);
            done += 2 * vector;
        }
        done = done.min(bytes - vector);
        return copy_ends::<S::I>(from.add(done), to.add(done), bytes - done);
    }
    match bytes {
        32.. => copy_ends::<[Quad; 2]>(from, to, bytes),
        16.. => copy_ends::<Quad>(from, to, bytes),
        8.. => copy_ends::<u64>(from, to, bytes),
        4.. => copy_ends::<u32>(from, to, bytes),
        2.. => copy_ends::<u16>(from, to, bytes),
        1 => *to = *from,
        0 => {}
    }
}

/// One element many times over, to copy padding from.
pub struct Padding([u32; 64]);

impl Padding {
    pub const ZEROS: Self = Self([0; 64]);

    pub unsafe fn of(element: *const u8, unit: usize) -> Self {
        Self([u32::from_ne_bytes(std::array::from_fn(|byte| *element.add(byte % unit))); 64])
    }

    #[inline(always)]
    pub unsafe fn fill<S: Simd>(&self, to: *mut u8, bytes: usize) {
        for piece in crate::stream::pieces(0..bytes, size_of::<Self>()) {
            copy::<S>(self.0.as_ptr().cast(), to.add(piece.start), piece.len());
        }
    }
}

/// `to = a + b`. `to` may be one of them.
#[inline(always)]
pub unsafe fn add<S: Simd>(a: *const f32, b: *const f32, to: *mut f32, count: usize) {
    let whole = count - count % S::LANES;
    for vector in 0..whole / S::LANES {
        let i = vector * S::LANES;
        S::store(to.add(i), S::add(S::load(a.add(i)), S::load(b.add(i))));
    }
    for lane in 0..count % S::LANES {
        let i = whole + lane;
        *to.add(i) = *a.add(i) + *b.add(i);
    }
}
