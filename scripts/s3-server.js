// A throwaway S3 server on loopback for the tests, the examples and the benchmark.
// `node scripts/s3-server.js PROGRAM.js` runs a program beside one. EXACTFS_S3_SERVER names the server to take.
import { spawn } from 'node:child_process';
import { randomInt, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { CreateBucketCommand, PutObjectCommand, S3Client } from '@aws-sdk/client-s3';
import { INSTALL_FOLDER, isInstalled, processesIn } from './s3-servers/processes.js';
import { HOST, RECIPES, REGION, USERS } from './s3-servers/recipes.js';

const INSTALL_HINT = `Install one of these:
  Ceph, on Debian: apt-get install --no-install-recommends radosgw ceph-mon ceph-osd
  The others: micromamba create -p ${INSTALL_FOLDER} -c conda-forge minio-server seaweedfs garage rclone
A server that is on PATH is found too.`;

const hasServer = (name) => Object.hasOwn(RECIPES, name) && RECIPES[name].programs.every(isInstalled);

/** The server that EXACTFS_S3_SERVER names, or else the first that is installed. */
export const defaultServer = () => process.env.EXACTFS_S3_SERVER || Object.keys(RECIPES).find(hasServer);

/** Why the server `name` cannot be started, if it cannot. */
export function obstacleTo(name) {
  if (name === undefined) return `No S3 server is installed. ${INSTALL_HINT}`;
  if (!Object.hasOwn(RECIPES, name)) return `"${name}" is none of ${Object.keys(RECIPES).join(', ')}.`;
  return hasServer(name) ? undefined : `The server ${name} is not installed. ${INSTALL_HINT}`;
}

/** A client of the local server. It takes no endpoint, region or credentials from the environment. */
export function localClient(endpoint, { user = 'owner', ...options } = {}) {
  if (new URL(endpoint).hostname !== HOST) throw new Error(`${endpoint} is not on ${HOST}`);
  process.env.AWS_EC2_METADATA_DISABLED = 'true';
  // The lock file pins an SDK that supports this Node, so its notice about later releases does not apply.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  return new S3Client({
    // Not every server understands the SDK's newer checksums.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    ...options,
    endpoint,
    forcePathStyle: true,
    region: REGION,
    credentials: { ...USERS[user] },
  });
}

/** They lie below the ports that the system hands out, so that no connection takes one before the server does. */
async function freePorts(count) {
  const ports = new Set();
  while (ports.size < count) {
    const port = randomInt(10_000, 32_000);
    const server = net.createServer().listen(port, HOST);
    try {
      await once(server, 'listening');
      await once(server.close(), 'close');
      ports.add(port);
    } catch (error) {
      if (error.code !== 'EADDRINUSE') throw error;
    }
  }
  return [...ports];
}

/** A server may answer before it can store anything. */
async function storeSomething(endpoint) {
  const client = localClient(endpoint, { maxAttempts: 1 });
  const Bucket = `ready-${randomUUID()}`;
  const send = (command) => client.send(command, { abortSignal: AbortSignal.timeout(20_000) });
  try {
    await send(new CreateBucketCommand({ Bucket }));
    await send(new PutObjectCommand({ Bucket, Key: 'ready', Body: Buffer.from('yes') }));
  } finally {
    client.destroy();
  }
}

/**
 * Starts `ceph`, `minio`, `seaweedfs`, `garage` or `rclone`. Gives its `name`, its `endpoint`, and `stop()`, which ends
 * its processes and removes its files.
 */
export async function startS3Server(name = defaultServer()) {
  if (obstacleTo(name)) throw new Error(obstacleTo(name));
  const [port, ...spare] = await freePorts(8);
  const endpoint = `http://${HOST}:${port}`;
  const folder = fs.mkdtempSync(join(tmpdir(), `exactfs-${name}-`));
  const processes = processesIn(folder);
  const leftovers = [folder];
  function removeFiles() {
    for (const path of leftovers) fs.rmSync(path, { recursive: true, force: true, maxRetries: 3 });
  }
  async function stop() {
    await processes.end();
    process.off('exit', removeFiles);
    removeFiles();
  }

  process.on('exit', removeFiles);
  try {
    await RECIPES[name].start({ ...processes, folder, port, spare, leftovers });
    await processes.until(() => storeSomething(endpoint));
    // SeaweedFS serves its first bucket at once, and the next ones only from 15 s after its start.
    await processes.until(() => storeSomething(endpoint));
  } catch (error) {
    await stop();
    throw error;
  }
  return { name, endpoint, stop };
}

/** Starts a server with one empty bucket. Gives `name`, `client`, `endpoint`, `bucket` and `stop()`. */
export async function startLocalBucket(name) {
  const server = await startS3Server(name);
  const client = localClient(server.endpoint);
  const stop = () => {
    client.destroy();
    return server.stop();
  };
  const bucket = 'example';
  await client.send(new CreateBucketCommand({ Bucket: bucket })).catch(async (error) => {
    await stop();
    throw error;
  });
  return { ...server, client, bucket, stop };
}

/** Runs a Node program beside a server that lasts as long as it does, and gives its exit code. */
async function runBeside(args) {
  const { endpoint, bucket, stop } = await startLocalBucket();
  const { accessKeyId, secretAccessKey } = USERS.owner;
  const place = { S3_ENDPOINT: endpoint, S3_BUCKET: bucket, S3_KEY_ID: accessKeyId, S3_SECRET: secretAccessKey };
  const child = spawn(process.execPath, args, { env: { ...process.env, ...place }, stdio: 'inherit' });
  const [code] = await once(child, 'exit').finally(stop);
  return code ?? 1;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const args = process.argv.slice(2);
  const obstacle = args.length === 0 ? 'Usage: node scripts/s3-server.js PROGRAM.js' : obstacleTo(defaultServer());
  if (obstacle) console.error(obstacle);
  process.exitCode = obstacle ? 1 : await runBeside(args);
}
