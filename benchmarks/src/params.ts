export * from '@lowbit/core/params';
