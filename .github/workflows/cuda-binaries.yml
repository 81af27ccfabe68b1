# Builds the CUDA addon for linux-x64 and linux-arm64, and the kernels for every target. It needs no GPU.
# This workflow has not been run yet: docs/cuda.md says what has been tried.
name: cuda-binaries

on:
  workflow_dispatch:
  workflow_call:

permissions:
  contents: read

jobs:
  cuda:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: .ci/setup/cuda.sh
      - run: npm ci --ignore-scripts
      - run: npm run build
      - run: npx vitest run --project slow backends/cuda
      - run: npm run pack:cuda
      - uses: actions/upload-artifact@v4
        with:
          name: cuda-packed
          path: backends/cuda/assets/cuda/packed
          if-no-files-found: error
