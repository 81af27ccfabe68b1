//! One loop over a tile for each operation.
use super::{Prefetcher, Values, math};
use crate::stream::codes::Key;
use crate::stream::{Lanes, batches};

choices! {
    /// In the order of core's `operations`.
    pub enum Operation {
        Add, Sub, Mul, Div, MulAdd, Min, Max, Clamp, Abs, Sign, Sqrt, Exp, Log, Tanh, Floor, Round,
        Less, LessEqual, Equal, Select, Uniform0, Uniform1,
    }
}

/// Core's `randomUniform` for the batches that hold `count` elements from `first`.
#[inline(always)]
pub unsafe fn draw<S: Lanes>(
    key: Key,
    first: usize,
    (to, count): (*mut f32, usize),
    mut prefetch: Prefetcher,
) {
    vectorized!(S, {
        let unit = S::splat(1.0 / (1 << 24) as f32);
        for i in batches::<S>(count) {
            prefetch.fetch::<S>();
            let bits = key.bits::<S>(first + i);
            S::store_batch(
                to.add(i),
                each_vector!(k => S::mul(S::to_f32(S::shr(bits[k], 8)), unit)),
            );
        }
    })
}

impl Operation {
    /// Which key it draws random numbers with, if it does.
    #[inline(always)]
    pub fn key_index(self) -> Option<usize> {
        match self {
            Self::Uniform0 => Some(0),
            Self::Uniform1 => Some(1),
            _ => None,
        }
    }

    /// Writes the batches that hold `count` results. `to` may be one of the sources.
    #[inline(always)]
    pub unsafe fn apply<S: Lanes>(
        self,
        sources: [Values; 3],
        (to, count): (*mut f32, usize),
        mut prefetch: Prefetcher,
    ) {
        macro_rules! each {
            ($($name:ident),* => $result:expr) => {{
                let [$(mut $name,)* ..] = sources;
                for i in batches::<S>(count) {
                    prefetch.fetch::<S>();
                    $(let $name = $name.next::<S>();)*
                    S::store_batch(to.add(i), each_vector!(k => {
                        $(let $name = $name[k];)*
                        $result
                    }));
                }
            }};
        }
        macro_rules! by_batches {
            ($function:path) => {
                vectorized!(S, {
                    let mut x = sources[0];
                    for i in batches::<S>(count) {
                        prefetch.fetch::<S>();
                        S::store_batch(to.add(i), $function(x.next::<S>()));
                    }
                })
            };
        }
        let ([_, b, c], one) = (sources, S::splat(1.0));
        match self {
            Self::Add => each!(a, b => S::add(a, b)),
            Self::Sub => each!(a, b => S::sub(a, b)),
            Self::Mul => each!(a, b => S::mul(a, b)),
            Self::Div => each!(a, b => S::div(a, b)),
            Self::MulAdd => each!(a, b, c => S::mul_add(a, b, c)),
            Self::Min if b.is_one_number() => each!(a, b => S::at_most(a, b)),
            Self::Max if b.is_one_number() => each!(a, b => S::at_least(a, b)),
            Self::Clamp if b.is_one_number() && c.is_one_number() => {
                let (low, high) = (S::splat(*b.start), S::splat(*c.start));
                each!(x => S::at_most(S::at_least(x, low), high))
            }
            Self::Min => each!(a, b => math::min::<S>(a, b)),
            Self::Max => each!(a, b => math::max::<S>(a, b)),
            Self::Clamp => each!(x, low, high => math::min::<S>(math::max::<S>(x, low), high)),
            Self::Abs => each!(x => S::abs(x)),
            Self::Sign => each!(x => math::sign::<S>(x)),
            Self::Sqrt => each!(x => S::sqrt(x)),
            Self::Exp => by_batches!(math::exp::<S>),
            Self::Log => by_batches!(math::log::<S>),
            Self::Tanh => by_batches!(math::tanh::<S>),
            Self::Floor => each!(x => S::floor(x)),
            Self::Round => each!(x => S::round(x)),
            Self::Less => each!(a, b => S::keep(S::lt(a, b), one)),
            Self::LessEqual => each!(a, b => S::keep(S::le(a, b), one)),
            Self::Equal => each!(a, b => S::keep(S::eq(a, b), one)),
            Self::Select => each!(test, a, b => S::select(S::eq(test, S::zero()), b, a)),
            Self::Uniform0 | Self::Uniform1 => unreachable!("random numbers have no sources"),
        }
    }
}
