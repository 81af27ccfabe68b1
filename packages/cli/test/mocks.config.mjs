// Backends that misbehave on f32 products, and are the reference in all else.
import { reference } from 'lowbit/backend';

function mock(name, sabotage, kind = 'software') {
  return {
    name,
    async open(options) {
      const driver = await reference.open(options);
      const gemm = (spec) => ({
        launch(operands, scalars) {
          driver.kernels.gemm(spec).launch(operands, scalars);
          if (spec.a.dtype === 'f32') sabotage(operands.c, spec);
        },
      });
      const info = { ...driver.info, backend: name, kind, maxTensorBytes: 2 ** 20 };
      return { ...driver, info, kernels: { ...driver.kernels, gemm } };
    },
  };
}

const hang = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
let launches = 0;

export default {
  backends: [
    mock('crashes', () => process.kill(process.pid, 'SIGKILL')),
    mock('hangs', hang),
    mock('throws-later', () => {
      if (++launches > 1) throw new Error('lost the device');
    }),
    mock('wrong', ({ buffer, byteOffset }) => buffer.fill(0, byteOffset + 40, byteOffset + 44)),
    mock('emulator', () => undefined, 'emulated'),
    mock('stalls', (_, { m }) => process.env.STALL_AT === String(m) && hang()),
    { name: 'absent', open: () => Promise.reject(new Error('no such card')) },
  ],
};
