export * from '@lowbit/sequence';
