import { multiply } from './work.js';

globalThis.multiply = multiply;
