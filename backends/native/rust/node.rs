//! The little of Node-API that the addon uses. The raw bindings keep a user's build short.
use napi_sys::*;
use std::ffi::{CStr, CString, c_void};
use std::ptr::{null, null_mut};
use std::sync::Once;

type Callback = unsafe extern "C" fn(napi_env, napi_callback_info) -> napi_value;

const MAX_ARGUMENTS: usize = 4;

fn check(status: napi_status) -> Result<(), String> {
    match status {
        Status::napi_ok => Ok(()),
        _ => Err(format!("Node-API refused an argument with status {status}")),
    }
}

#[derive(Clone, Copy)]
pub struct Env(napi_env);

impl Env {
    /// The first use finds Node-API in the running executable, so the addon links against nothing.
    pub unsafe fn new(env: napi_env) -> Self {
        static SYMBOLS: Once = Once::new();
        SYMBOLS.call_once(|| std::mem::forget(setup()));
        Self(env)
    }

    pub unsafe fn set(self, object: napi_value, name: &CStr, value: napi_value) {
        napi_set_named_property(self.0, object, name.as_ptr(), value);
    }

    pub unsafe fn string(self, text: &str) -> napi_value {
        let mut value = null_mut();
        napi_create_string_utf8(self.0, text.as_ptr().cast(), text.len() as isize, &mut value);
        value
    }

    pub unsafe fn function(self, callback: Callback) -> napi_value {
        let mut value = null_mut();
        napi_create_function(self.0, null(), 0, Some(callback), null_mut(), &mut value);
        value
    }
}

/// The arguments of one call from JavaScript.
pub struct Call {
    env: napi_env,
    arguments: [napi_value; MAX_ARGUMENTS],
}

impl Call {
    /// Returns the number that `function` gives, or throws its error.
    pub unsafe fn answer(
        env: napi_env,
        info: napi_callback_info,
        function: unsafe fn(&Call) -> Result<f64, String>,
    ) -> napi_value {
        let mut arguments = [null_mut(); MAX_ARGUMENTS];
        let mut count = MAX_ARGUMENTS;
        napi_get_cb_info(env, info, &mut count, arguments.as_mut_ptr(), null_mut(), null_mut());
        let mut value = null_mut();
        match function(&Call { env, arguments }) {
            Ok(number) => napi_create_double(env, number, &mut value),
            Err(message) => {
                napi_throw_error(env, null(), CString::new(message).unwrap_or_default().as_ptr())
            }
        };
        value
    }

    pub unsafe fn number(&self, index: usize) -> Result<f64, String> {
        let mut number = 0.0;
        check(napi_get_value_double(self.env, self.arguments[index], &mut number))?;
        Ok(number)
    }

    /// The first element and the count of elements.
    pub unsafe fn typed_array<T>(&self, index: usize) -> Result<(*mut T, usize), String> {
        let (mut data, mut length) = (null_mut(), 0);
        check(napi_get_typedarray_info(
            self.env,
            self.arguments[index],
            null_mut(),
            &mut length,
            &mut data,
            null_mut(),
            null_mut(),
        ))?;
        Ok((data.cast(), length))
    }

    /// Ties `value` to an object. It is dropped when the object is collected or its thread ends.
    pub unsafe fn wrap<T>(&self, index: usize, value: T) -> Result<(), String> {
        unsafe extern "C" fn finalize<T>(_: napi_env, data: *mut c_void, _: *mut c_void) {
            drop(Box::from_raw(data.cast::<T>()));
        }
        let (object, data) = (self.arguments[index], Box::into_raw(Box::new(value)).cast());
        check(napi_wrap(self.env, object, data, Some(finalize::<T>), null_mut(), null_mut()))
            .inspect_err(|_| finalize::<T>(self.env, data, null_mut()))
    }

    pub unsafe fn unwrap<'a, T>(&self, index: usize) -> Result<&'a mut T, String> {
        let mut data = null_mut();
        check(napi_unwrap(self.env, self.arguments[index], &mut data))?;
        Ok(&mut *data.cast())
    }
}
