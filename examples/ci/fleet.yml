# Measures three kinds of runner, each in two shards, and joins them into one report. Copy it to
# .github/workflows in a project that has lowbit as a dependency. npm 12 needs --allow-git if that
# dependency is a git URL.
name: fleet

on: workflow_dispatch

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  bench:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
        shard: [1, 2]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: npm ci --allow-git=root
      - run: npx --no -- lowbit bench --suite full --shard "$SHARD/2" --out results
        env:
          LOWBIT_LABEL: ${{ matrix.runner }}
          SHARD: ${{ matrix.shard }}
      - if: always()
        uses: actions/upload-artifact@v4
        with:
          name: results-${{ matrix.runner }}-${{ matrix.shard }}
          path: results/results.json

  report:
    needs: bench
    if: ${{ !cancelled() }}
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-node@v5
        with:
          node-version: 20
      - run: npm ci --allow-git=root
      - uses: actions/download-artifact@v5
        with:
          pattern: results-*
          path: results
      - run: npx --no -- lowbit report results --out report.html
      - run: npx --no -- lowbit report results --format md >> "$GITHUB_STEP_SUMMARY"
      - uses: actions/upload-artifact@v4
        with:
          name: report
          path: report.html
