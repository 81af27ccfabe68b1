//! The instruction sets that kernels are compiled for, and the choice between them at run time.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Level(pub(crate) Kind);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    #[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
    Avx512,
    #[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
    AvxVnni,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "aarch64")]
    Neon,
    #[cfg(target_arch = "wasm32")]
    Simd128,
}

impl Level {
    /// The levels that this build runs on models of their instructions.
    pub const MODELLED: &str = if cfg!(feature = "model") { "avx512 avx-vnni" } else { "" };

    /// The levels that this processor can run, fastest first, by name. There is no other way to
    /// make a `Level`, so no kernel meets an instruction that the processor lacks.
    pub fn supported() -> Vec<(&'static str, Level)> {
        candidates()
            .into_iter()
            .filter_map(|(name, kind, present)| present.then_some((name, Level(kind))))
            .collect()
    }
}

#[cfg(target_arch = "x86_64")]
fn candidates() -> Vec<(&'static str, Kind, bool)> {
    macro_rules! has {
        ($($feature:tt),*) => { $(is_x86_feature_detected!($feature))&&* };
    }
    crate::simd::vendor::identify();
    let avx2 = has!("avx2", "fma", "f16c", "bmi1", "bmi2", "popcnt");
    vec![
        #[cfg(not(feature = "avx2-only"))]
        ("avx512", Kind::Avx512, {
            let core = has!("avx512f", "avx512bw", "avx512dq", "avx512vl");
            let extensions = has!("avx512vnni", "avx512vpopcntdq", "avx512vbmi");
            avx2 && (cfg!(feature = "model") || core && extensions)
        }),
        #[cfg(not(feature = "avx2-only"))]
        ("avx-vnni", Kind::AvxVnni, avx2 && (cfg!(feature = "model") || has!("avxvnni"))),
        ("avx2", Kind::Avx2, avx2),
    ]
}

#[cfg(target_arch = "aarch64")]
fn candidates() -> Vec<(&'static str, Kind, bool)> {
    vec![("neon", Kind::Neon, std::arch::is_aarch64_feature_detected!("dotprod"))]
}

#[cfg(target_arch = "wasm32")]
fn candidates() -> Vec<(&'static str, Kind, bool)> {
    vec![("simd128", Kind::Simd128, true)]
}

/// `at_level!(level, S => expression)` evaluates the expression with `S` as the level's
/// [`Simd`](crate::simd::Simd) type. `S` is concrete, so the callee may ask for further traits.
macro_rules! at_level {
    ($level:expr, $simd:ident => $body:expr) => {
        match $level.0 {
            #[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
            $crate::level::Kind::Avx512 => {
                type $simd = $crate::simd::Avx512;
                $body
            }
            #[cfg(all(target_arch = "x86_64", not(feature = "avx2-only")))]
            $crate::level::Kind::AvxVnni => {
                type $simd = $crate::simd::AvxVnni;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            $crate::level::Kind::Avx2 => {
                type $simd = $crate::simd::Avx2;
                $body
            }
            #[cfg(target_arch = "aarch64")]
            $crate::level::Kind::Neon => {
                type $simd = $crate::simd::Neon;
                $body
            }
            #[cfg(target_arch = "wasm32")]
            $crate::level::Kind::Simd128 => {
                type $simd = $crate::simd::Simd128;
                $body
            }
        }
    };
}

/// As `at_level!`, for kernels without integer dot products: AVX-VNNI shares the code of AVX2.
macro_rules! at_plain_level {
    ($level:expr, $simd:ident => $body:expr) => {
        at_level!($level, Full => {
            type $simd = <Full as $crate::simd::Simd>::Plain;
            $body
        })
    };
}
