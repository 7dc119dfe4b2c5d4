# Under `unshare --mount --uts`: runs a command as the second host of the place in the folder $1. It has another name and
# boot id, and reaches the same paths through the second client.
set -e
place=$1 folder=$PWD
shift
hostname second
mount --bind "$place/second-boot-id" /proc/sys/kernel/random/boot_id
mount --bind "$place/second" "$place/work"
cd "$folder"
exec "$@"
