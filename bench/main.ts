import { parseArgs } from 'node:util';
import { measure } from './harness/measure.js';
import { toLines, type Line } from './report/lines.js';
import { describeMachine } from './report/machine.js';
import { writePage } from './report/page.js';
import { renderSummary, renderTable } from './report/table.js';
import { sections } from './workloads/index.js';

const USAGE = `Usage: npm run bench -- [filter...] [--quick] [--write] [--no-build]

  filter      run only the workloads whose name contains it
  --quick     one short round of each: shows that they run, not how fast
  --write     put the figures into docs/performance.md (takes no filter)
  --no-build  use the peers and the dist/ that are already there

Workloads:
${sections.map(({ workloads }) => `  ${workloads.map(({ name }) => name).join(' ')}`).join('\n')}`;

function readArguments() {
  const flag = { type: 'boolean', default: false } as const;
  try {
    const { values, positionals: filters } = parseArgs({
      options: { quick: flag, write: flag, 'no-build': flag, help: flag },
      allowPositionals: true,
    });
    const names = sections.flatMap(({ workloads }) => workloads.map(({ name }) => name));
    const unknown = filters.find((filter) => !names.some((name) => name.includes(filter)));
    if (unknown) throw new Error(`No workload matches "${unknown}".`);
    if (values.write && filters.length > 0) throw new Error('The page holds the figures of one whole run.');
    return { ...values, filters };
  } catch (error) {
    console.error(`${(error as Error).message}\n\n${USAGE}`);
    process.exit(2);
  }
}

const { filters, quick, write, help } = readArguments();
if (help) {
  console.log(USAGE);
  process.exit();
}

const isChosen = ({ name }: { name: string }) => filters.length === 0 || filters.some((part) => name.includes(part));

const machine = await describeMachine();
console.log(`${machine}\n`);

const results = new Map<string, Line[]>();
for (const { id, title, workloads } of sections) {
  const lines: Line[] = [];
  for (const workload of workloads.filter(isChosen)) lines.push(...toLines(workload, await measure(workload, quick)));
  if (lines.length === 0) continue;
  results.set(id, lines);
  console.log(`\n${title}\n\n${await renderTable(lines)}`);
}

const command = ['npm run bench --', ...(quick ? ['--quick'] : []), '--write'].join(' ');
const summary = renderSummary([...results.values()].flat());
console.log(`${summary} The run took ${Math.round(process.uptime())} s.`);
if (write) await writePage(results, `Measured by \`${command}\` on ${machine} ${summary}`);

// After a whole run, Node 20 has been seen to spin for ever in closing its handles. An explicit exit leaves that out.
process.exit();
