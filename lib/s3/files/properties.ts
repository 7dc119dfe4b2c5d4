// What an object carries besides its bytes: headers, metadata, tags and who may read it.
import { GetObjectAclCommand, type GetObjectCommandOutput, GetObjectTaggingCommand } from '@aws-sdk/client-s3';
import type { Bucket, PutDetails } from '../bucket/bucket.js';
import { hasStatus, isFailure } from '../bucket/failure.js';

/** What a write stores with a file. Text other than that of `tags` must be printable ASCII. */
export interface S3Properties {
  contentType?: string;
  cacheControl?: string;
  contentDisposition?: string;
  contentEncoding?: string;
  contentLanguage?: string;
  /** The `x-amz-meta-` headers, by name without that prefix. Servers give names back in lower case. */
  metadata?: Readonly<Record<string, string>>;
  tags?: Readonly<Record<string, string>>;
  /** One of S3's ready-made access lists, such as `'public-read'`. */
  acl?: string;
}

const KEPT = [
  ...['ContentType', 'CacheControl', 'ContentDisposition', 'ContentEncoding', 'ContentLanguage'],
  ...['WebsiteRedirectLocation', 'StorageClass', 'ServerSideEncryption', 'SSEKMSKeyId', 'BucketKeyEnabled'],
] as const;
const GRANTS = {
  READ: 'GrantRead',
  READ_ACP: 'GrantReadACP',
  WRITE_ACP: 'GrantWriteACP',
  FULL_CONTROL: 'GrantFullControl',
} as const;
/** Says that the object was given an access list. A GET does not tell, and asking would cost every update a request. */
const HAS_ACL = 'exactfs-acl';

function encodeTags(tags: string[][]): string {
  return tags.map((pair) => pair.map(encodeURIComponent).join('=')).join('&');
}

/** The properties that the caller set, as the parameters of a request. */
export function toDetails(given: S3Properties): PutDetails {
  const { metadata, tags } = given;
  const details = Object.entries({
    ContentType: given.contentType,
    CacheControl: given.cacheControl,
    ContentDisposition: given.contentDisposition,
    ContentEncoding: given.contentEncoding,
    ContentLanguage: given.contentLanguage,
    ACL: given.acl,
    Metadata:
      metadata && Object.fromEntries(Object.entries(metadata).map(([name, text]) => [name.toLowerCase(), text])),
  });
  const tagging = tags && { Tagging: encodeTags(Object.entries(tags)) || undefined };
  return { ...Object.fromEntries(details.filter(([, value]) => value !== undefined)), ...tagging };
}

/** `details` with a note in its metadata if it grants access, so that an update knows to keep that. */
export function notingAcl(details: PutDetails): PutDetails {
  const { [HAS_ACL]: _, ...rest } = details.Metadata ?? {};
  const grants = details.GrantFullControl || details.GrantRead || (details.ACL && details.ACL !== 'private');
  return { ...details, Metadata: grants ? { ...rest, [HAS_ACL]: '1' } : details.Metadata && rest };
}

/** The parameters that give a new object the access list of `key`. None if it is private, or may not be asked for. */
export async function grantsOf(bucket: Bucket, key: string, signal?: AbortSignal): Promise<PutDetails> {
  if (bucket.server === 'rclone') return {};
  const command = new GetObjectAclCommand({ Bucket: bucket.name, Key: key });
  const answer = await bucket.send('GetObjectAcl', command, { signal }).catch((error) => {
    // No right to ask, or a server or stand-in without access lists. Any other failure, such as a 429, may pass.
    if (!hasStatus(error, 400, 403, 404, 405, 501) && !(isFailure(error, 'EIO') && !error.status)) throw error;
  });
  const { Grants = [], Owner } = answer ?? {};
  // A bucket that has access lists turned off reports the owner's grant alone, and refuses a request with any.
  if (Grants.every(({ Grantee }) => !Grantee?.URI && (!Grantee?.ID || Grantee.ID === Owner?.ID))) return {};
  const details: Record<string, string> = {};
  for (const { Grantee, Permission } of Grants) {
    const name = GRANTS[Permission as keyof typeof GRANTS];
    const who = Grantee?.URI ? `uri="${Grantee.URI}"` : `id="${Grantee?.ID}"`;
    if (name) details[name] = details[name] ? `${details[name]}, ${who}` : who;
  }
  return details;
}

// Another tool may have stored UTF-8 in a header. Node gives it byte by byte, and the SDK cannot sign it, so it is escaped:
// in metadata as AWS itself does (RFC 2047), and elsewhere as in a URL.
function escapedMetadata(value: string): string {
  return /[\x80-\xff]/.test(value) ? `=?UTF-8?B?${Buffer.from(value, 'latin1').toString('base64')}?=` : value;
}

function escapedHeader(value: unknown): unknown {
  if (typeof value !== 'string') return value;
  return value.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** What the object of `answer` carries, with `given` in place of what it sets. */
export async function keepingProperties(
  bucket: Bucket,
  key: string,
  answer: GetObjectCommandOutput,
  given: PutDetails,
  signal?: AbortSignal,
): Promise<PutDetails> {
  const kept: PutDetails = Object.fromEntries(
    KEPT.map((name) => [name, escapedHeader(answer[name as keyof typeof answer])]),
  );
  // These two describe the old content, and would make tools that compare them miss the change.
  const { mtime: _time, md5chksum: _sum, ...lasting } = answer.Metadata ?? {};
  kept.Metadata = Object.fromEntries(Object.entries(lasting).map(([name, value]) => [name, escapedMetadata(value)]));
  if (answer.ExpiresString && Date.parse(answer.ExpiresString)) kept.Expires = new Date(answer.ExpiresString);
  if (answer.TagCount && !('Tagging' in given)) {
    const command = new GetObjectTaggingCommand({ Bucket: bucket.name, Key: key });
    const { TagSet = [] } = await bucket.send('GetObjectTagging', command, { signal });
    kept.Tagging = encodeTags(TagSet.map(({ Key = '', Value = '' }) => [Key, Value])) || undefined;
  }
  const grants = answer.Metadata?.[HAS_ACL] && !given.ACL ? await grantsOf(bucket, key, signal) : {};
  return { ...kept, ...grants, ...given };
}
