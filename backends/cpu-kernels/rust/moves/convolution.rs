//! The geometry of a convolution kernel that slides over images.
use std::ops::Range;

arguments! {
    /// One spatial axis.
    pub struct Axis {
        pub size: usize,
        pub kernel_size: usize,
        pub stride: usize,
        pub padding: usize,
        pub positions: usize,
    }

    pub struct ConvGeometry {
        pub batch: usize,
        pub channels: usize,
        pub depth: Axis,
        pub height: Axis,
        pub width: Axis,
    }
}

impl Axis {
    /// The pixel under a tap, unless that is padding.
    #[inline(always)]
    pub fn pixel(&self, position: usize, tap: usize) -> Option<usize> {
        (position * self.stride + tap).checked_sub(self.padding).filter(|&pixel| pixel < self.size)
    }

    /// The taps that lie on the image, and the pixel under the first of them.
    #[inline(always)]
    pub fn taps_inside(&self, position: usize) -> (Range<usize>, usize) {
        let start = position * self.stride;
        let first = self.padding.saturating_sub(start).min(self.kernel_size);
        let end = (self.padding + self.size).saturating_sub(start).min(self.kernel_size);
        (first..end, start.saturating_sub(self.padding).min(self.size))
    }

    /// The positions at which the whole kernel lies on the image.
    #[inline(always)]
    pub fn interior(&self) -> Range<usize> {
        let last = (self.padding + self.size).checked_sub(self.kernel_size);
        self.padding.div_ceil(self.stride)..last.map_or(0, |start| start / self.stride + 1)
    }

    /// Each position at which the kernel covers a pixel, with the tap that does.
    #[inline(always)]
    pub fn covering(&self, pixel: usize) -> impl Iterator<Item = (usize, usize)> {
        let (at, stride) = (pixel + self.padding, self.stride);
        let first = (at + 1).saturating_sub(self.kernel_size).div_ceil(stride);
        let end = self.positions.min(at / stride + 1);
        (first..end).map(move |position| (position, at - position * stride))
    }
}

impl ConvGeometry {
    /// The elements of one patch.
    #[inline(always)]
    pub fn patch(&self) -> usize {
        self.depth.kernel_size * self.height.kernel_size * self.width.kernel_size * self.channels
    }
}
