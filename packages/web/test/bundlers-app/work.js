import { matmul, openDevice } from 'lowbit';

async function multiplyOn(name, options) {
  const device = await openDevice(name, { threads: 2, ...options });
  const a = device.tensor([1, -2, 3, 4], [2, 2], 'i8');
  const product = [...(await matmul(a, a, { result: 'i32' }).read())];
  await device.close();
  const { backend, threads } = device.info;
  return { backend, threads, product };
}

/** The result on each backend, or its error's message. */
export async function multiply(names, options) {
  const outcome = {};
  for (const name of names) {
    outcome[name] = await multiplyOn(name, options).catch((error) => error.message);
  }
  return outcome;
}
