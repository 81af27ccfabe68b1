'use client';
import { multiply } from '../work.js';

globalThis.multiply = multiply;

export default function Page() {
  return 'An app that uses lowbit';
}
