//! The order in which a block meets its tiles, for each [`Route`].
use super::arithmetic::Arithmetic;
use super::block::{Block, Right};
use super::cursor::Prefetch;
use super::packed::Panels;
use super::plan::{Left, Route};
use super::prepacked::restore;
use super::product::Product;
use super::scratch::chunk_rows;
use super::strip::strips;
use super::window::Span;
use crate::simd::Simd;
use crate::simd::quad::LINE_BYTES;

/// From this many rows, widening a prepacked panel once beats widening it in every strip.
const WIDENING_ROWS: usize = 24;

impl Block<'_> {
    pub unsafe fn multiply<D: Arithmetic>(&self) {
        D::Simd::vectorize(
            #[inline(always)]
            || match self.product.plan.route {
                Route::Direct => self.multiply_directly::<D>(),
                Route::Prepacked if const { D::READS_PREPACKED } => self.multiply_prepacked::<D>(),
                Route::Streamed if const { D::STREAMS } => self.multiply_streamed::<D>(),
                _ => self.multiply_in_strips::<D>(),
            },
        )
    }

    #[inline(always)]
    unsafe fn multiply_in_strips<D: Arithmetic>(&self) {
        let Product { call, plan, .. } = self.product;
        let parts = if D::F32 && plan.route == Route::Swept {
            self.b_in_place::<D>()
        } else {
            let b = Right::packed::<D>(self.prepare_b::<D>());
            [(self.columns, b), (Span::first(0), b)]
        };
        let private = plan.left == Left::Private;
        for rows in
            self.rows.pieces(if private { chunk_rows::<D>(call, plan) } else { self.rows.length })
        {
            let chunk = self.prepare_a::<D>(rows);
            for strip in strips::<D>(rows) {
                let a = chunk.skip(strip.start - rows.start);
                let prefetch = self.later_rows::<D>(strip, a);
                for &(columns, b) in parts.iter().filter(|(columns, _)| columns.length > 0) {
                    self.multiply_strip::<D>(a, strip, columns, b, &prefetch);
                }
                self.finish::<D>(a, strip, self.unscaled::<D>());
            }
        }
    }

    #[inline(always)]
    unsafe fn multiply_streamed<D: Arithmetic>(&self) {
        let a = self.prepare_a::<D>(self.rows);
        for columns in self.columns.pieces(D::TILE_COLUMNS) {
            let b_sums = self.b_sums.add(columns.start - self.columns.start);
            let panel = Block { columns, b_sums, ..*self };
            let b = Right::packed::<D>(panel.prepare_b::<D>());
            let prefetch = self.next_panel::<D>(columns);
            for (position, strip) in strips::<D>(self.rows).enumerate() {
                let a = a.skip(strip.start - self.rows.start);
                panel.multiply_strip::<D>(a, strip, columns, b, |_| prefetch(position));
            }
            panel.finish::<D>(a, self.rows, panel.unscaled::<D>());
        }
    }

    #[inline(always)]
    unsafe fn multiply_prepacked<D: Arithmetic>(&self) {
        let (a, stored, words) =
            (self.prepare_a::<D>(self.rows), self.stored_b::<D>(), self.words::<D>());
        let step = (D::TILE_COLUMNS * D::CODES)
            .div_ceil(self.rows.length.div_ceil(D::TILE_ROWS))
            .min(LINE_BYTES);
        for (index, columns) in self.columns.pieces(D::TILE_COLUMNS).enumerate() {
            let panels = Panels { start: stored.start.add(index * stored.stride), ..stored };
            let mut b = Right { narrow: D::WIDENS, ..Right::packed::<D>(panels) };
            if D::CLIPS_A || D::WIDENS && self.rows.length >= WIDENING_ROWS {
                b = Right::packed::<D>(self.own_panels::<D>());
                restore::<D>(panels, columns.length, self.step.depth.length, b.panels);
            }
            let next = panels.start.wrapping_add(stored.stride);
            for (position, strip) in strips::<D>(self.rows).enumerate() {
                let prefetch =
                    |_| Prefetch::contiguous(next.wrapping_add(position * step * words), step);
                self.multiply_strip::<D>(
                    a.skip(strip.start - self.rows.start),
                    strip,
                    columns,
                    b,
                    prefetch,
                );
            }
        }
        self.finish::<D>(a, self.rows, self.unscaled::<D>());
    }
}
