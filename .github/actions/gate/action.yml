# Install the project first. If lowbit comes from a git URL, npm 12 needs `npm ci --allow-git=root`.
# The gate's default build of a revision allows git dependencies itself; a --build of your own must too.
name: lowbit gate
description: Fails on a real slow-down, a wrong answer, or growth in error or bytes. Only warns when it cannot decide.

inputs:
  base:
    description: A git revision, a built checkout or a results file
    default: ${{ github.event.pull_request.base.sha || github.event.before }}
  head:
    description: The same kind of thing as base; a built checkout may also meet a revision
    default: .
  patterns:
    description: Workload patterns, separated by spaces or lines
    default: ''
  threshold:
    description: The slow-down to tolerate, in percent
    default: '5'
  arguments:
    description: Further arguments of lowbit gate, one on each line, such as --backend=wasm
    default: ''
  junit:
    description: Where to write JUnit XML
    default: lowbit-gate.xml
  cli:
    description: The lowbit executable
    default: node_modules/lowbit/dist/lib/cli.js

outputs:
  outcome:
    description: pass, fail, inconclusive or error
    value: ${{ steps.gate.outputs.outcome }}

runs:
  using: composite
  steps:
    # Inputs travel in the environment, so that no shell ever parses them.
    - id: gate
      shell: bash
      run: bash "$GITHUB_ACTION_PATH/run.sh"
      env:
        GATE_BASE: ${{ inputs.base }}
        GATE_HEAD: ${{ inputs.head }}
        GATE_PATTERNS: ${{ inputs.patterns }}
        GATE_THRESHOLD: ${{ inputs.threshold }}
        GATE_ARGUMENTS: ${{ inputs.arguments }}
        GATE_JUNIT: ${{ inputs.junit }}
        GATE_CLI: ${{ inputs.cli }}
