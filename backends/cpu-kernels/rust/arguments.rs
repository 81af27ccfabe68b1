//! A call is a list of f64: the op, then one number for each field of the op's struct, in order.
use crate::Ptr;
use std::mem::MaybeUninit;
use std::ops::Deref;

pub struct Arguments<'a>(std::slice::Iter<'a, f64>);

impl<'a> Arguments<'a> {
    pub fn new(call: &'a [f64]) -> Self {
        Self(call.iter())
    }

    pub fn number(&mut self) -> f64 {
        *self.0.next().expect("the call has fewer fields than its op")
    }

    /// Decodes all that is left.
    pub fn finish<T: Decode>(mut self) -> T {
        let value = T::decode(&mut self);
        assert!(self.0.next().is_none(), "the call has more fields than its op");
        value
    }
}

pub trait Decode {
    fn decode(arguments: &mut Arguments) -> Self;
}

macro_rules! decode_numbers {
    ($($number:ty),*) => {$(
        impl Decode for $number {
            fn decode(arguments: &mut Arguments) -> Self {
                arguments.number() as Self
            }
        }
    )*};
}
decode_numbers!(usize, u32, i32, f32);

impl Decode for bool {
    fn decode(arguments: &mut Arguments) -> Self {
        arguments.number() != 0.0
    }
}

/// An operand that the spec does not take is null.
impl<T> Decode for Ptr<T> {
    fn decode(arguments: &mut Arguments) -> Self {
        Ptr::new(usize::decode(arguments) as *mut T)
    }
}

impl<T: Decode, const N: usize> Decode for [T; N] {
    fn decode(arguments: &mut Arguments) -> Self {
        std::array::from_fn(|_| T::decode(arguments))
    }
}

/// Declares structs that are decoded field by field.
macro_rules! arguments {
    ($($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $kind:ty,)*
    })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $kind,)*
        }

        impl $crate::arguments::Decode for $name {
            fn decode(arguments: &mut $crate::arguments::Arguments) -> Self {
                Self { $($field: $crate::arguments::Decode::decode(arguments),)* }
            }
        }
    )*};
}

/// Declares enums that are decoded from the index of a variant.
macro_rules! choices {
    ($($(#[$meta:meta])* pub enum $name:ident { $($variant:ident),* $(,)? })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($variant),* }

        impl $crate::arguments::Decode for $name {
            fn decode(arguments: &mut $crate::arguments::Arguments) -> Self {
                [$(Self::$variant),*][arguments.number() as usize]
            }
        }
    )*};
}

/// Up to `N` items, which a call gives after their count.
#[derive(Clone, Copy)]
pub struct List<T: Copy, const N: usize> {
    count: usize,
    items: [MaybeUninit<T>; N],
}

impl<T: Copy + Decode, const N: usize> Decode for List<T, N> {
    fn decode(arguments: &mut Arguments) -> Self {
        let mut list = Self { count: usize::decode(arguments), items: [MaybeUninit::uninit(); N] };
        for item in &mut list.items[..list.count] {
            item.write(T::decode(arguments));
        }
        list
    }
}

impl<T: Copy, const N: usize> Deref for List<T, N> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        unsafe { std::slice::from_raw_parts(self.items.as_ptr().cast(), self.count) }
    }
}
