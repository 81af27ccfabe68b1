// Takes an addon and a driver library. Plain JavaScript, so that an emulated Node starts it quickly.
async function main(addonPath, driverPath) {
  const addon = { exports: {} };
  process.dlopen(addon, addonPath);
  const missing = await addon.exports.openGpu(`${driverPath}.missing`).catch((error) => error.code);
  const gpu = await addon.exports.openGpu(driverPath);
  const address = gpu.allocate(4);
  gpu.upload(address, Uint8Array.of(1, 2, 3, 4));
  const bytes = [...(await gpu.download(address, new Uint8Array(4)))];
  await gpu.close();
  console.log(JSON.stringify({ cpu: process.arch, missing, bytes }));
}

main(...process.argv.slice(2));
