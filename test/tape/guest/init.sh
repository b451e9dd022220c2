#!/busybox sh
# The guest's first process. Its programs are the host's, read-only, under what prepare.sh unpacked.
set -e
/busybox mkdir -p /applets /host/usr /host/etc /host/unpacked /layers /root/usr /root/etc
/busybox --install -s /applets
PATH=/applets
for module in $(cat /order); do insmod "/modules/$module"; done

share() {
  mkdir -p "$2"
  mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 "$1" "$2"
}
mount -t tmpfs -o mode=755 root /root
mount -t tmpfs layers /layers
share unpacked /host/unpacked
for name in usr etc; do
  share $name /host/$name
  mkdir /layers/$name /layers/$name.work /root/$name
  mount -t overlay -o lowerdir=/host/unpacked/$name:/host/$name,upperdir=/layers/$name,workdir=/layers/$name.work $name /root/$name
done
share project /root/varve
share node /root/node

cd /root
for name in bin sbin lib lib64; do ln -s usr/$name $name; done
mkdir -p dev proc sys tmp run/lock var/lib root
ln -s /run var/run
mount -t devtmpfs dev dev
mount -t proc proc proc
mount -t sysfs sys sys
mount -t tmpfs -o size=75% tmp tmp
exec switch_root /root /bin/bash /varve/test/tape/guest/agent.sh
