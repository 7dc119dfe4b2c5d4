#!/busybox sh
# The guest's first process. Its root becomes the host's, under a layer in memory that takes every write.
set -e
for module in /modules/*; do /busybox insmod "$module"; done

/busybox mkdir /host /memory /merged
/busybox mount -t 9p -o trans=virtio,msize=512000,ro,cache=loose host /host
/busybox mount -t tmpfs none /memory
/busybox mkdir -p /memory/spare /memory/changes/shared
/busybox mount -t overlay -o lowerdir=/host,upperdir=/memory/changes,workdir=/memory/spare none /merged
/busybox mount -t 9p -o trans=virtio,msize=512000 shared /merged/shared
exec /busybox switch_root /merged /bin/sh /shared/start.sh
