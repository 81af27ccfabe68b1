import { multiply } from './work.js';

multiply(process.argv.slice(2)).then((outcome) => console.log(JSON.stringify(outcome)));
