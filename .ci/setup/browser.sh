#!/usr/bin/env bash
# Installs a browser and the Vulkan loader. The browser's SwiftShader is Node's WebGPU adapter too.
set -euo pipefail
as_root=()
((EUID == 0)) || as_root=(sudo)

has_swiftshader() {
  [[ -e /usr/lib/chromium/vk_swiftshader_icd.json || -e /opt/google/chrome/vk_swiftshader_icd.json ]]
}

has_swiftshader && dpkg -s libvulkan1 >/dev/null 2>&1 && exit
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends libvulkan1
has_swiftshader && exit

if grep -qx 'ID=ubuntu' /etc/os-release; then
  # Ubuntu's Chromium is a snap, which neither runs in containers nor shares its libraries.
  cd "$(dirname "$0")/../.."
  npx playwright-core install chrome
else
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends chromium
fi
