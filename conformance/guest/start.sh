# Makes a usable machine of the guest, runs the command that boot.js has left in /shared/start, and turns it off.
set -e
. /shared/start

mount -t proc none /proc
mount -t sysfs none /sys
mount -t devtmpfs none /dev
ln -s /proc/self/fd /dev/fd
mkdir -p /lib/modules /served
mount --bind "$kernel/lib/modules" /lib/modules
mount -t tmpfs none /run
echo '127.0.0.1 localhost server first second' >/etc/hosts
hostname server
busybox ip link set lo up
modprobe --all virtio_blk crc32c_generic ext4 loop
mount -t ext4 /dev/vda /served

if HOME=/root "$@"; then : >/shared/succeeded; fi
busybox reboot -f
