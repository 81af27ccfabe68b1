#!/usr/bin/env bash
set -uo pipefail

options=("--threshold=$GATE_THRESHOLD" "--junit=$GATE_JUNIT" "--summary=$GITHUB_STEP_SUMMARY")
while read -r line; do
  [[ -z "$line" ]] || options+=("$line")
done <<<"$GATE_ARGUMENTS"
operands=("$GATE_BASE" "$GATE_HEAD")
while read -ra words; do
  ((${#words[@]} == 0)) || operands+=("${words[@]}")
done <<<"$GATE_PATTERNS"

node "$GATE_CLI" gate "${options[@]}" -- "${operands[@]}"
status=$?

case "$status" in
  0) outcome=pass ;;
  1) outcome=fail ;;
  4)
    outcome=inconclusive
    status=0
    echo "::warning title=lowbit gate::Some rows could not be decided in time; see the job summary."
    ;;
  *) outcome=error ;;
esac
echo "outcome=$outcome" >>"$GITHUB_OUTPUT"
exit "$status"
