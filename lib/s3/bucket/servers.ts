// Which server a client speaks to. That is asked only for habits that no harmless request can test.

/**
 * - `ceph` has a condition of its own for a DELETE, and drops the tags of an upload in parts.
 * - `minio` carries out a PUT with `If-Match` although the object is missing.
 * - `seaweedfs` has real folders, and answers a GET of one as if it were an empty file.
 * - `rclone` has real folders, stores a folder's marker as a file, and answers `?acl` with the file's content.
 */
export type ServerName = 'ceph' | 'minio' | 'seaweedfs' | 'rclone';

/** The server that sent these headers. A proxy may replace `server`, so other signs count too. */
export function serverBehind(headers: Readonly<Record<string, string>>): ServerName | undefined {
  const { server = '', 'x-amz-request-id': id = '', 'x-amz-id-2': longId } = headers;
  if (/^tx[0-9a-f]{21}-[0-9a-f]{10}-/.test(id)) return 'ceph';
  if (server.startsWith('MinIO')) return 'minio';
  if (server.startsWith('SeaweedFS') || 'seaweed-x-amz-etag' in headers) return 'seaweedfs';
  // It calls itself AmazonS3.
  return id && longId === Buffer.from(id.repeat(4)).toString('base64') ? 'rclone' : undefined;
}
