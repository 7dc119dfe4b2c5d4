# Unpacks the Debian package $1 into the working folder, as vmlinuz and lib/modules, and builds initrd beside them.
set -euo pipefail

apt-get download -qq -o APT::Sandbox::User=root "$1"
dpkg --extract ./*.deb .
[ -d lib/modules ] || ln -s usr/lib lib
mv boot/vmlinuz-* vmlinuz
version=$(ls lib/modules)
depmod --basedir . "$version"

# What the guest needs to reach the host's files, numbered in the order of loading.
mkdir -p first-root/modules
modprobe --dirname . --set-version "$version" --all --show-depends virtio_pci 9pnet_virtio 9p overlay |
  awk '$1 == "insmod" && !listed[$2]++ { print 100 + NR, $2 }' |
  while read -r number module; do cp "$module" "first-root/modules/$number"; done
cp "$(command -v busybox)" first-root
install "$(dirname "$0")/init.sh" first-root/init
(cd first-root && find . | cpio --create --format=newc --quiet) >initrd
rm -r first-root ./*.deb
