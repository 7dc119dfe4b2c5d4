// How each server is set up: one node, on loopback, inside one folder, with no telemetry and no check for updates.
// A recipe gets that `folder`, the `port` to serve on, `spare` ports, and the means to run programs: see processes.js.
// It adds to `leftovers` the files that its server makes elsewhere.
import { randomBytes, randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';

export const HOST = '127.0.0.1';
export const REGION = 'us-east-1';

const dummy = (digit) => ({ accessKeyId: `GK${digit.repeat(24)}`, secretAccessKey: digit.repeat(64) });
/** Dummy credentials, in the one shape that Garage accepts. Ceph knows both users, and the others refuse the stranger. */
export const USERS = { owner: dummy('1'), stranger: dummy('2') };
const { accessKeyId, secretAccessKey } = USERS.owner;

function cephSettings({ folder, cluster, monitor, port }) {
  const settings = {
    fsid: cluster,
    mon_host: monitor,
    public_addr: HOST,
    cluster_addr: HOST,
    // Without tcp_nodelay every listing waits 40 ms for an acknowledgement, which would flatter the cache.
    rgw_frontends: `beast endpoint=${HOST}:${port} tcp_nodelay=1`,
    rgw_thread_pool_size: 16,
    ms_mon_client_mode: 'crc',
    ...Object.fromEntries(['cluster', 'service', 'client'].map((who) => [`auth_${who}_required`, 'none'])),

    // Nothing is written outside the folder.
    ...Object.fromEntries(['mon', 'osd', 'rgw'].map((daemon) => [`${daemon}_data`, join(folder, daemon)])),
    run_dir: folder,
    crash_dir: folder,
    admin_socket: '""',
    log_file: join(folder, '$name.log'),
    mon_cluster_log_file: join(folder, 'cluster.log'),
    mon_data_avail_crit: 0,
    ...Object.fromEntries(['osd', 'rgw', 'objclass', 'optracker'].map((part) => [`debug_${part}`, '0/0'])),

    // One copy of everything, and no waiting for peers that do not exist.
    osd_objectstore: 'memstore',
    osd_crush_chooseleaf_type: 0,
    osd_pool_default_pg_autoscale_mode: 'off',
    ...Object.fromEntries(['size', 'min_size', 'pg_num', 'pgp_num'].map((name) => [`osd_pool_default_${name}`, 1])),
    paxos_propose_interval: 0.01,
    paxos_min_wait: 0.01,
  };
  return `[global]\n${Object.entries(settings)
    .map(([name, value]) => `${name} = ${value}\n`)
    .join('')}`;
}

async function ceph({ folder, port, spare, env, run, serve }) {
  const monitor = `v2:${HOST}:${spare[0]}`;
  const [cluster, disk] = [randomUUID(), randomUUID()];
  env.CEPH_CONF = join(folder, 'ceph.conf');
  for (const daemon of ['mon', 'osd', 'rgw']) fs.mkdirSync(join(folder, daemon));
  fs.writeFileSync(env.CEPH_CONF, cephSettings({ folder, cluster, monitor, port }));
  await run('monmaptool', '--create', '--fsid', cluster, '--addv', 'a', `[${monitor}]`, 'monmap');
  await run('ceph-mon', '-i', 'a', '--mkfs', '--monmap', 'monmap');
  serve('ceph-mon', '-f', '-i', 'a', '--public-addr', monitor);
  await run('ceph', 'osd', 'new', disk);
  await run('ceph-osd', '-i', '0', '--mkfs', '--osd-uuid', disk);
  serve('ceph-osd', '-f', '-i', '0');
  for (const [user, keys] of Object.entries(USERS)) {
    const names = ['--uid', user, '--display-name', user];
    const secrets = ['--access-key', keys.accessKeyId, '--secret', keys.secretAccessKey];
    await run('radosgw-admin', 'user', 'create', '--max-buckets', '0', ...names, ...secrets);
  }
  serve('radosgw', '-f');
}

function minio({ port, env, serve }) {
  Object.assign(env, { MINIO_ROOT_USER: accessKeyId, MINIO_ROOT_PASSWORD: secretAccessKey });
  Object.assign(env, { MINIO_UPDATE: 'off', MINIO_BROWSER: 'off', MINIO_CALLHOME_ENABLE: 'off' });
  serve('minio', 'server', '--quiet', '--certs-dir', 'certs', '--address', `${HOST}:${port}`, 'data');
}

function seaweedfs({ folder, port, spare, serve, leftovers }) {
  const credentials = [{ accessKey: accessKeyId, secretKey: secretAccessKey }];
  const identities = [{ name: 'owner', credentials, actions: ['Admin', 'Read', 'List', 'Tagging', 'Write'] }];
  fs.writeFileSync(join(folder, 'users.json'), JSON.stringify({ identities }));
  // Each bucket takes volumes of its own, seven at a time unless told otherwise.
  fs.writeFileSync(join(folder, 'master.toml'), '[master.volume_growth]\ncopy_1 = 1\n');
  const ports = ['master', 'volume', 'filer'].flatMap((part) => [`${part}.port`, `${part}.port.grpc`]);
  const flags = {
    ...Object.fromEntries([...ports, 's3.port.grpc'].map((flag, index) => [flag, spare[index]])),
    dir: folder,
    ip: HOST,
    'ip.bind': HOST,
    'master.telemetry': false,
    'master.volumeSizeLimitMB': 1024,
    'volume.max': 5000,
    'volume.minFreeSpace': 0,
    'filer.localSocket': 'filer.sock',
    s3: true,
    's3.config': 'users.json',
    's3.localSocket': 's3.sock',
    's3.port': port,
    's3.port.iceberg': 0,
  };
  // No flag moves these.
  for (const part of ['master', 'volume', 'filer', 's3']) {
    leftovers.push(`/tmp/seaweedfs-${part}-grpc-${flags[`${part}.port.grpc`]}.sock`);
  }
  serve('weed', `-logdir=${folder}`, 'server', ...Object.entries(flags).map(([flag, value]) => `-${flag}=${value}`));
}

async function garage({ folder, port, spare, env, run, serve, until }) {
  env.GARAGE_CONFIG_FILE = join(folder, 'garage.toml');
  env.RUST_LOG = 'warn';
  const settings = `
    metadata_dir = "meta"
    data_dir = "data"
    db_engine = "sqlite"
    replication_factor = 1
    rpc_bind_addr = "${HOST}:${spare[0]}"
    rpc_public_addr = "${HOST}:${spare[0]}"
    rpc_secret = "${randomBytes(32).toString('hex')}"
    [s3_api]
    s3_region = "${REGION}"
    api_bind_addr = "${HOST}:${port}"
  `;
  fs.writeFileSync(env.GARAGE_CONFIG_FILE, settings);
  serve('garage', 'server');
  await until(() => run('garage', 'status'));
  const [node] = (await run('garage', 'node', 'id', '--quiet')).split('@');
  await run('garage', 'layout', 'assign', '--zone', 'here', '--capacity', '10G', node);
  await run('garage', 'layout', 'apply', '--version', '1');
  await run('garage', 'key', 'import', '--yes', '-n', 'owner', accessKeyId, secretAccessKey);
  await run('garage', 'key', 'allow', '--create-bucket', accessKeyId);
}

function rclone({ folder, port, serve }) {
  fs.mkdirSync(join(folder, 'data'));
  const access = ['--addr', `${HOST}:${port}`, '--auth-key', `${accessKeyId},${secretAccessKey}`];
  serve('rclone', '--config', '/dev/null', '--cache-dir', 'cache', 'serve', 's3', ...access, 'data');
}

/** The servers by name. Those that honour conditional writes come first. */
export const RECIPES = {
  ceph: { programs: ['radosgw', 'ceph-mon', 'ceph-osd'], start: ceph },
  minio: { programs: ['minio'], start: minio },
  seaweedfs: { programs: ['weed'], start: seaweedfs },
  garage: { programs: ['garage'], start: garage },
  rclone: { programs: ['rclone'], start: rclone },
};
