name: gate

on: pull_request

permissions:
  contents: read

concurrency:
  group: gate-${{ github.ref }}
  cancel-in-progress: true

jobs:
  gate:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      # The merge commit, and its first parent, which is the base.
      - uses: actions/checkout@v5
        with:
          fetch-depth: 2
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 20
          cache: npm
      - run: npm ci --ignore-scripts && npm run build
      - uses: ./.github/actions/gate
        with:
          cli: dist/lib/cli.js
          base: HEAD^
          head: HEAD
          arguments: |
            --backend=wasm,native
            --build=npm ci --ignore-scripts && npm run build:native && npm run build
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: gate
          path: lowbit-gate.xml
