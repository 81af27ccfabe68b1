use crate::stream::elementwise::{Output, Plane, for_elements};
use crate::stream::halves::store_bf16;
use crate::stream::scaled_halves::narrow_rows;
use crate::stream::{Lanes, MAX_BATCH, PREFETCH_DISTANCE, batches};
use crate::{Context, Ptr, Result};

choices! {
    pub enum FloatType { F32, F16, Bf16 }
}

arguments! {
    pub struct Convert {
        pub length: usize,
        pub from: FloatType,
        pub to: FloatType,
        pub scaled_row: usize,
        pub x: Ptr<u8>,
        pub y: Ptr<u8>,
        pub scales: Ptr<f32>,
    }
}

pub unsafe fn launch(call: &Convert, context: &mut Context) -> Result {
    at_plain_level!(context.level(), S => run::<S>(call, context))
}

unsafe fn run<S: Lanes>(call: &Convert, context: &mut Context) -> Result {
    if let Some(rows) = call.length.checked_div(call.scaled_row) {
        let sizes = (rows, call.scaled_row);
        return narrow_rows::<S>(context, sizes, call.x.cast(), call.y.cast(), call.scales);
    }
    let plane = |start, kind| Plane::packed(start, if kind == FloatType::F32 { 32 } else { 16 });
    let (x, y) = (plane(call.x, call.from), plane(call.y, call.to));
    for_elements::<S, _, _>(context, call.length, [x], [y], |[x], [y], count| match call.from {
        FloatType::F32 => {
            narrow::<S>(x.cast(), y.cast(), count, call.to, Output::of_narrowed(call.length))
        }
        from => widen::<S>(x.cast(), y.cast(), count, from, Output::of_length(call.length)),
    })
}

unsafe fn narrow<S: Lanes>(
    x: *const f32,
    y: *mut u16,
    count: usize,
    to: FloatType,
    output: Output,
) {
    vectorized!(S, {
        let output = output.at::<S>(y.cast());
        for i in batches::<S>(count) {
            S::prefetch_batch(x.wrapping_add(i + PREFETCH_DISTANCE));
            let (values, mut room) = (S::load_batch(x.add(i)), [0u16; MAX_BATCH]);
            let halves = room.as_mut_ptr();
            if to == FloatType::Bf16 {
                store_bf16::<S>(halves, values);
            } else {
                S::store_f16_batch(halves, values);
            }
            for at in [0, 2 * S::LANES] {
                output.store::<S>(
                    y.add(i + at).cast(),
                    S::load_i(halves.add(at).cast()),
                    2 * PREFETCH_DISTANCE,
                );
            }
        }
    });
    output.finish::<S>();
}

unsafe fn widen<S: Lanes>(
    x: *const u16,
    y: *mut f32,
    count: usize,
    from: FloatType,
    output: Output,
) {
    vectorized!(S, {
        output.fill::<S>(
            y,
            count,
            #[inline(always)]
            |i| match from {
                FloatType::Bf16 => S::load_bf16_batch(x.add(i)),
                _ => S::load_f16_batch(x.add(i)),
            },
        );
    });
    output.finish::<S>();
}
