#!/usr/bin/env bash
# Checks the CPU backends' Rust for every target, and that the committed modules were made from it.
set -euo pipefail
cd "$(dirname "$0")/../.."

npx tsx backends/wasm/scripts/check.ts
for crate in cpu-kernels native wasm; do
  cargo fmt --check --manifest-path "backends/$crate/Cargo.toml"
done
kernels=(--locked --manifest-path backends/cpu-kernels/Cargo.toml)
cargo clippy "${kernels[@]}" --all-targets -- -D warnings
cargo clippy "${kernels[@]}" --all-targets --features model -- -D warnings
cargo clippy --locked --manifest-path backends/native/Cargo.toml -- -D warnings
npx tsx backends/wasm/scripts/clippy.ts
cargo test "${kernels[@]}" --features model
