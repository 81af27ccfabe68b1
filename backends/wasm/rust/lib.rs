//! The kernel crate as a WebAssembly module. Exports take and give only numbers; addresses are
//! f64, so that those past 2 GiB do not turn negative in JavaScript.
#![allow(unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

use lowbit_cpu_kernels::{Context, Level, Pool, forbid_caller_to_sleep};
use std::sync::Arc;
use wasm_bindgen::prelude::wasm_bindgen;

unsafe fn at<'a, T>(address: f64) -> &'a mut T {
    &mut *(address as usize as *mut T)
}

unsafe fn pool_at<'a>(address: f64) -> &'a Pool {
    &*(address as usize as *const Pool)
}

/// Makes a context, which lasts as long as the memory.
#[wasm_bindgen]
pub fn open(threads: usize, limit_bytes: f64, may_sleep: bool) -> f64 {
    if !may_sleep {
        forbid_caller_to_sleep();
    }
    let context = Context::new(Level::supported()[0].1, threads, limit_bytes as u64);
    Box::into_raw(Box::new(context)) as usize as f64
}

#[wasm_bindgen]
pub unsafe fn allocate(context: f64, bytes: f64) -> f64 {
    at::<Context>(context).alloc(bytes as u64).unwrap_or(0) as f64
}

#[wasm_bindgen]
pub unsafe fn release(context: f64, address: f64) {
    at::<Context>(context).free(address as usize);
}

/// JavaScript fills shared memory a byte at a time.
#[wasm_bindgen]
pub unsafe fn clear(address: f64, bytes: f64) {
    std::ptr::write_bytes(address as usize as *mut u8, 0, bytes as usize);
}

#[wasm_bindgen]
pub unsafe fn launch(context: f64, call: f64, length: usize) -> u32 {
    let call = std::slice::from_raw_parts(call as usize as *const f64, length);
    at::<Context>(context).launch(call).map_or_else(|error| error as u32, |()| 0)
}

#[wasm_bindgen]
pub unsafe fn workspace_bytes(context: f64) -> f64 {
    at::<Context>(context).workspace_bytes() as f64
}

#[wasm_bindgen]
pub unsafe fn pool(context: f64) -> f64 {
    Arc::as_ptr(at::<Context>(context).pool()) as usize as f64
}

#[wasm_bindgen]
pub unsafe fn work(pool: f64, index: usize) {
    pool_at(pool).work(index);
}

#[wasm_bindgen]
pub unsafe fn abandon(pool: f64) {
    pool_at(pool).abandon();
}

#[wasm_bindgen]
pub unsafe fn stop(pool: f64) {
    pool_at(pool).stop();
}
