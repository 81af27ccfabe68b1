#!/usr/bin/env bash
# Installs a second WebGPU into the tools folder: Deno (wgpu and naga), and Mesa's lavapipe under it.
set -euo pipefail
tools="${LOWBIT_TOOLS:-$HOME/.cache/lowbit-tools}"
apt_install="$(cd "$(dirname "$0")/.." && pwd)/apt-install"
version=2.9.6

if [[ "$("$tools/deno/deno" --version 2>/dev/null)" != "deno $version "* ]]; then
  rm -rf "$tools/deno"
  npm install --silent --ignore-scripts --no-save --prefix "$tools/deno" "deno@$version"
  # npm has chosen the one binary for this machine.
  ln -sr "$tools"/deno/node_modules/@deno/*/deno "$tools/deno/deno"
  chmod +x "$tools/deno/deno"
fi

# Mesa is only unpacked. Installed, its drivers and layers would load into every Vulkan program.
lavapipe="$tools/lavapipe"
library=("$lavapipe"/usr/lib/*/libvulkan_lvp.so)
[[ -f "$lavapipe/icd.json" && "$(ldd "${library[0]}")" != *"not found"* ]] && exit
"$apt_install" libvulkan1
rm -rf "$lavapipe"
mkdir -p "$lavapipe"
cd "$lavapipe"
apt-get download -qq mesa-vulkan-drivers
missing=()
for package in $(dpkg-deb --field ./*.deb Depends | tr , '\n' | awk -F '[ :]+' '{ print $1 ? $1 : $2 }'); do
  dpkg -s "$package" >/dev/null 2>&1 || missing+=("$package")
done
"$apt_install" "${missing[@]}"
dpkg-deb --extract ./*.deb .
rm ./*.deb
library=("$PWD"/usr/lib/*/libvulkan_lvp.so)
sed -E "s|(\"library_path\": *\")[^\"]*|\1.${library[0]#"$PWD"}|" usr/share/vulkan/icd.d/lvp_icd*.json >icd.json
