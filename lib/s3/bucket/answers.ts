// What the answers of a server say, and whether to believe them.
import type { HeadObjectCommandOutput, ListObjectsV2CommandOutput } from '@aws-sdk/client-s3';

export type ObjectMetadata = Readonly<Record<string, string>>;

/** What is known of an object without its content. */
export interface Head {
  readonly size: number;
  /** Rounded down to a second, since HEAD gives no more and a listing must agree with it. */
  readonly modified: number;
  readonly etag: string | undefined;
  /** Only a real HEAD or GET gives these. */
  readonly metadata?: ObjectMetadata;
  readonly versionId?: string;
}

export interface ListedObject extends Head {
  readonly key: string;
}

export interface ListingPage {
  readonly objects: readonly ListedObject[];
  readonly prefixes: readonly string[];
  readonly isLast: boolean;
}

function wholeSeconds(time: Date | undefined): number {
  return Math.floor(Number(time ?? 0) / 1000) * 1000;
}

/** Servers put an ETag in quotes in some answers and not in others. */
export function unquoted(etag = ''): string {
  return etag.replaceAll('"', '');
}

/** Whether the bucket keeps this version when the object is replaced. While versioning is suspended, its id is `null`. */
export function hasVersion({ VersionId }: { VersionId?: string } = {}): boolean {
  return Boolean(VersionId) && VersionId !== 'null';
}

export function toHead(answer: HeadObjectCommandOutput): Head {
  const { ContentLength: size = 0, ETag: etag, Metadata: metadata = {}, VersionId: versionId } = answer;
  return { size, modified: wholeSeconds(answer.LastModified), etag, metadata, versionId };
}

export function toPage(answer: ListObjectsV2CommandOutput): ListingPage {
  // Some servers ignore the request to encode, and those that honour it differ on whether a space is `+`.
  const decode = (text = '') => (answer.EncodingType === 'url' ? decodeURIComponent(text.replaceAll('+', ' ')) : text);
  return {
    objects: (answer.Contents ?? []).map(({ Key, Size = 0, LastModified, ETag }) => ({
      key: decode(Key),
      size: Size,
      modified: wholeSeconds(LastModified),
      // As a HEAD gives it. rclone leaves the quotes out here.
      etag: ETag && `"${unquoted(ETag)}"`,
    })),
    prefixes: (answer.CommonPrefixes ?? []).map(({ Prefix }) => decode(Prefix)),
    isLast: !answer.IsTruncated,
  };
}

/** For each operation, the fields of which a true success has at least one. */
const PROOF: Readonly<Record<string, readonly string[]>> = {
  HeadObject: ['ETag', 'LastModified'],
  GetObject: ['ETag', 'LastModified'],
  GetObjectAcl: ['Grants', 'Owner'],
  GetObjectTagging: ['TagSet'],
  ListObjectsV2: ['IsTruncated', 'KeyCount'],
  PutObject: ['ETag'],
  CopyObject: ['ETag'],
  CreateMultipartUpload: ['UploadId'],
  UploadPart: ['ETag'],
  CompleteMultipartUpload: ['ETag'],
};

/**
 * Whether a success is one. A copy may answer 200 and then fail, and a proxy may answer 200 with a page of its own. The
 * SDK reads many such answers as a success with no fields: a copy that was never made, or an empty folder.
 */
export function isGenuine(operation: string, given: unknown): boolean {
  const answer = given as (ListObjectsV2CommandOutput & { CopyObjectResult?: object }) | undefined;
  // A stand-in for the client, such as a test's mock, has not spoken HTTP.
  if (answer?.$metadata?.httpStatusCode === undefined) return true;
  const fields = (answer.CopyObjectResult ?? answer) as Record<string, unknown>;
  const { KeyCount = 0, Contents = [], CommonPrefixes = [] } = answer;
  const hasProof = PROOF[operation]?.some((name) => fields[name] !== undefined) ?? true;
  return hasProof && KeyCount <= Contents.length + CommonPrefixes.length;
}
