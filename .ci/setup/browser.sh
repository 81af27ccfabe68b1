#!/usr/bin/env bash
# Installs a browser and the Vulkan loader. The browser's SwiftShader is Node's WebGPU adapter too.
set -euo pipefail

has_swiftshader() {
  [[ -e /usr/lib/chromium/vk_swiftshader_icd.json || -e /opt/google/chrome/vk_swiftshader_icd.json ]]
}

has_swiftshader && dpkg -s libvulkan1 >/dev/null 2>&1 && exit
"$(dirname "$0")/../apt-install" libvulkan1
has_swiftshader && exit

if grep -qx 'ID=ubuntu' /etc/os-release; then
  # Ubuntu's Chromium is a snap, which neither runs in containers nor shares its libraries.
  cd "$(dirname "$0")/../.."
  npx playwright-core install chrome
else
  "$(dirname "$0")/../apt-install" chromium
fi
