use crate::{Context, Ptr, Result};

arguments! {
    pub struct Sort {
        pub length: usize,
        pub x: Ptr<f32>,
        pub indices: Ptr<u32>,
    }
}

/// A key that rises as the value falls, from NaN on. Both zeros have the same.
fn descending_key(value: f32) -> u32 {
    match (value + 0.0).to_bits() {
        _ if value.is_nan() => 0,
        bits if value < 0.0 => bits,
        bits => i32::MAX as u32 - bits,
    }
}

/// With its index below each key no two are equal, so any sort is stable.
pub unsafe fn launch(&Sort { length, x, indices }: &Sort, context: &mut Context) -> Result {
    let [entries] = context.workspace([8 * length as u64])?;
    let entries = entries.cast::<u64>().slice_mut(0, length);
    for (index, (entry, &value)) in entries.iter_mut().zip(x.slice(0, length)).enumerate() {
        *entry = u64::from(descending_key(value)) << 32 | index as u64;
    }
    entries.sort_unstable();
    for (index, &entry) in indices.slice_mut(0, length).iter_mut().zip(&*entries) {
        *index = entry as u32;
    }
    Ok(())
}
