export { attention, type AttentionMethod, type AttentionOptions } from '@lowbit/attention';
