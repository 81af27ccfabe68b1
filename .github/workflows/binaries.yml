# Builds a release, and installs and checks it on each platform. It publishes nothing.
# This workflow has not been run yet: docs/install.md says what has been tried.
name: binaries

on:
  workflow_dispatch:
  push:
    tags: ['v*']

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  addon:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: macos-15, platform: darwin-arm64 }
          - { runner: windows-2025, platform: win32-x64 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: rustup toolchain install stable --profile minimal && rustup default stable
      - run: npm ci --ignore-scripts
      - run: npm run build:native
      - uses: actions/upload-artifact@v4
        with:
          name: addon-${{ matrix.platform }}
          path: backends/native/build/${{ matrix.platform }}.node
          if-no-files-found: error

  # Zig links the Linux addons for glibc 2.28, whatever the runner has. The CUDA kernels need no GPU.
  release:
    needs: addon
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: rustup toolchain install stable --profile minimal --target aarch64-unknown-linux-gnu && rustup default stable
      - run: .ci/setup/cuda.sh
      - uses: actions/download-artifact@v5
        with:
          pattern: addon-*
          merge-multiple: true
          path: ${{ runner.temp }}/addons
      - run: npm ci --ignore-scripts
      - run: npm run release -- --addons "$RUNNER_TEMP/addons"
      - uses: actions/upload-artifact@v4
        with:
          name: release
          path: release/*.tgz
          if-no-files-found: error

  install:
    needs: release
    strategy:
      fail-fast: false
      matrix:
        include:
          - { runner: ubuntu-24.04, platform: linux-x64 }
          - { runner: ubuntu-24.04-arm, platform: linux-arm64 }
          - { runner: macos-15, platform: darwin-arm64 }
          - { runner: windows-2025, platform: win32-x64 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - uses: actions/download-artifact@v5
        with:
          name: release
      - run: echo "{}" > package.json && npm install ./lowbit-[0-9]*.tgz ./lowbit-"$PLATFORM"-*.tgz
        env:
          PLATFORM: ${{ matrix.platform }}
      - run: npx --no -- lowbit verify --backend native,wasm
