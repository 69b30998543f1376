// No library: the floor under the others' figures.
import { bareWindow } from './bare-window.js';
import { connect } from './connect.js';
import type { Contender } from './contender.js';

export default {
  none: (work) => work,
  async sharedLimit(work, settings) {
    const redis = connect(settings);
    const script = (await redis.script('LOAD', 'return 1')) as string;
    return (argument) => redis.evalsha(script, 0).then(() => work(argument));
  },
  sharedRate: bareWindow,
} satisfies Contender;
