# Builds the native addon on each platform, checks it there, and packs one tarball that holds all four.
# This workflow has not been run yet: docs/cpu-backends.md says what has been tried, and where.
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
          # The oldest Ubuntu on offer sets the glibc that users need: 2.35, as on JetPack 6.
          - { runner: ubuntu-22.04, platform: linux-x64 }
          - { runner: ubuntu-22.04-arm, platform: linux-arm64 }
          - { runner: macos-15, platform: darwin-arm64 }
          - { runner: windows-2022, platform: win32-x64 }
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: rustup toolchain install stable --profile minimal && rustup default stable
      - run: npm ci --ignore-scripts
      - run: npm run build
      - run: npm run build:native
      - run: node dist/lib/cli.js verify --backend native
      - uses: actions/upload-artifact@v4
        with:
          name: addon-${{ matrix.platform }}
          path: backends/native/build/${{ matrix.platform }}.node
          if-no-files-found: error

  cuda:
    uses: ./.github/workflows/cuda-binaries.yml

  package:
    needs: [addon, cuda]
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      # The build copies each workspace's assets into dist, however often packing repeats it.
      - uses: actions/download-artifact@v5
        with:
          pattern: addon-*
          merge-multiple: true
          path: backends/native/assets/native
      - uses: actions/download-artifact@v5
        with:
          name: cuda-packed
          path: backends/cuda/assets/cuda/packed
      - run: npm ci --ignore-scripts
      - run: npm run build
      - run: node dist/lib/cli.js verify --backend native,wasm
      - run: npm pack
      - uses: actions/upload-artifact@v4
        with:
          name: package
          path: lowbit-*.tgz
          if-no-files-found: error
