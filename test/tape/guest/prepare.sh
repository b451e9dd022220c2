#!/bin/sh
# Unpacks Debian's kernel and the guest's servers into DIRECTORY, and makes the guest's first file system there.
# Installing them would change how this machine boots, and start servers on it.
set -eu
here=$(cd "$(dirname "$0")" && pwd)
PATH=$PATH:/usr/sbin:/sbin
mkdir -p "$1"
cd "$1"

packages='tgt libaio1 libibverbs1 librdmacm1 libnl-3-200 libnl-route-3-200 open-iscsi libopeniscsiusr libisns0 udev'
if [ "$(cat unpacked 2>/dev/null)" != "$packages" ]; then
  rm -rf debs root unpacked
  mkdir -p debs root/usr/bin root/usr/sbin root/usr/lib
  for name in bin sbin lib; do ln -s usr/$name root/$name; done
  [ "$(id -u)" != 0 ] || apt-get update -qq
  kernel=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p')
  # shellcheck disable=SC2086
  (cd debs && apt-get download -qq $kernel $packages)
  for deb in debs/*.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C root; done
  rm -r debs
  depmod -b root "$(ls root/lib/modules)"
  cp root/boot/vmlinuz-* kernel
  echo "$packages" >unpacked
fi

rm -rf initramfs
mkdir -p initramfs/modules
cp "$(command -v busybox)" initramfs/busybox
install -m 755 "$here/init.sh" initramfs/init
modprobe -d root -S "$(ls root/lib/modules)" --show-depends -a virtio_pci virtio_console 9pnet_virtio 9p overlay |
  awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
  while read -r module; do
    cp "$module" initramfs/modules
    basename "$module"
  done >initramfs/order
(cd initramfs && find . | cpio --quiet -o -H newc -R 0:0) >initrd
