// Where a gate holds the scalars that it replaces.

const STEP_SIZE = 1u;
const ROOT_CORRECTION = 2u;
const SLOPE = 3u;
const BETA1 = 4u;
const GAIN1 = 5u;
const BETA2 = 6u;
const GAIN2 = 7u;
