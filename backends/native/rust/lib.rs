//! The kernel crate as a Node-API addon. `src/addon.ts` declares its exports, and is its only
//! caller. It has no global state, so any number of devices and worker threads may use it.
#![allow(unsafe_op_in_unsafe_fn, clippy::missing_safety_doc)]

mod device;
mod node;

use device::Device;
use lowbit_cpu_kernels::{Error, Level};
use napi_sys::{napi_callback_info, napi_env, napi_value};
use node::{Call, Env};
use std::panic::{AssertUnwindSafe, catch_unwind};

/// The loader looks for this text in the file, to refuse an addon that was built from other sources.
const SOURCE_HASH: Option<&str> = option_env!("LOWBIT_SOURCE_HASH");

type Outcome = Result<f64, String>;

/// Empty once the device has been closed.
type Handle = Option<Device>;

unsafe fn device<'a>(call: &Call) -> Result<&'a mut Device, String> {
    call.unwrap::<Handle>(0)?.as_mut().ok_or_else(|| "the device has been closed".into())
}

unsafe fn address(call: &Call) -> Result<*mut u8, String> {
    device(call)?;
    Ok(call.number(1)? as usize as *mut u8)
}

unsafe fn open(call: &Call) -> Outcome {
    let (_, level) = *Level::supported().get(call.number(1)? as usize).ok_or("no such level")?;
    let device = Device::open(level, call.number(2)? as usize, call.number(3)? as u64)
        .map_err(|error| format!("a thread did not start: {error}"))?;
    call.wrap::<Handle>(0, Some(device)).map(|()| 0.0)
}

unsafe fn close(call: &Call) -> Outcome {
    call.unwrap::<Handle>(0)?.take();
    Ok(0.0)
}

unsafe fn alloc(call: &Call) -> Outcome {
    Ok(device(call)?.context.alloc(call.number(1)? as u64).unwrap_or(0) as f64)
}

unsafe fn free(call: &Call) -> Outcome {
    device(call)?.context.free(call.number(1)? as usize);
    Ok(0.0)
}

unsafe fn write(call: &Call) -> Outcome {
    let (bytes, length) = call.typed_array::<u8>(2)?;
    device(call)?.context.copy(bytes, address(call)?, length);
    Ok(0.0)
}

unsafe fn read(call: &Call) -> Outcome {
    let (bytes, length) = call.typed_array::<u8>(2)?;
    device(call)?.context.copy(address(call)?, bytes, length);
    Ok(0.0)
}

unsafe fn clear(call: &Call) -> Outcome {
    address(call)?.write_bytes(0, call.number(2)? as usize);
    Ok(0.0)
}

unsafe fn launch(call: &Call) -> Outcome {
    let context = &mut device(call)?.context;
    let (numbers, length) = call.typed_array::<f64>(1)?;
    let numbers = std::slice::from_raw_parts(numbers, length);
    let result = catch_unwind(AssertUnwindSafe(|| context.launch(numbers)));
    Ok(result.unwrap_or(Err(Error::Fault)).map_or_else(|error| f64::from(error as u32), |()| 0.0))
}

unsafe fn workspace_bytes(call: &Call) -> Outcome {
    Ok(device(call)?.context.workspace_bytes() as f64)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn napi_register_module_v1(env: napi_env, exports: napi_value) -> napi_value {
    let env = Env::new(env);
    macro_rules! export {
        ($($name:literal => $function:ident),*) => {$({
            unsafe extern "C" fn callback(env: napi_env, info: napi_callback_info) -> napi_value {
                Call::answer(env, info, $function)
            }
            env.set(exports, $name, env.function(callback));
        })*};
    }
    export!(c"open" => open, c"close" => close, c"alloc" => alloc, c"free" => free);
    export!(c"write" => write, c"read" => read, c"clear" => clear);
    export!(c"launch" => launch, c"workspaceBytes" => workspace_bytes);
    let levels: Vec<_> = Level::supported().into_iter().map(|(name, _)| name).collect();
    env.set(exports, c"levels", env.string(&levels.join(" ")));
    env.set(exports, c"modelledLevels", env.string(Level::MODELLED));
    env.set(exports, c"sourceHash", env.string(SOURCE_HASH.unwrap_or_default()));
    exports
}
