// Compares the built package's public types with the reports in api/. With --update, rewrites the reports.
// Either way it fails if they have lost a line that a release had.
import { extract } from './extractor.js';
import { lostLines, reports } from './released-api.js';

for (const [reportFileName, source] of [
  ['exactfs', 'index'],
  ['exactfs-config', 'config/index'],
  ['exactfs-s3', 's3/index'],
  ['exactfs-write-file-atomic', 'compat/index'],
]) {
  const apiReport = {
    enabled: true,
    reportFileName,
    reportFolder: '<projectFolder>/api',
    reportTempFolder: '<projectFolder>/build/api',
    includeForgottenExports: true,
  };
  if (!extract(`build/types/${source}.d.ts`, { apiReport }, process.argv.includes('--update'))) {
    console.error(
      'The public API differs from its report. If no program can break by that, run: npm run api -- --update',
    );
    process.exitCode = 1;
  }
}

for (const { path, released, current } of reports()) {
  const lost = lostLines(released, current);
  if (lost.length === 0) continue;
  console.error(`${path} has lost released lines. Keep each, and add an overload or a member beside it:`);
  for (const line of lost) console.error(`  ${line}`);
  process.exitCode = 1;
}
