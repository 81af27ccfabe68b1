// Jetson facts and power rails, for the layers that may not import a backend.
export * from '@lowbit/cuda/jetson';
