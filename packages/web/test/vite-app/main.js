import { matmul, openDevice } from 'lowbit';

async function multiplyOn(name) {
  const device = await openDevice(name, { threads: 2 });
  const a = device.tensor([1, -2, 3, 4], [2, 2], 'i8');
  const product = [...(await matmul(a, a, { result: 'i32' }).read())];
  await device.close();
  const { backend, threads } = device.info;
  return { backend, threads, product };
}

globalThis.outcome = (async () => ({
  wasm: await multiplyOn('wasm'),
  webgpu: await multiplyOn('webgpu'),
  auto: await multiplyOn('auto'),
}))();
