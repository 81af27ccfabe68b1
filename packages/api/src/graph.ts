export * from '@lowbit/graph';
