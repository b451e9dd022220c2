# Runs in the guest what the host sends. A request is a line of seconds and bash's arguments, and its answer a line of
# the exit status, the output and the errors. All text is in base64.
export PATH=/usr/local/bin:/usr/sbin:/usr/bin:/node HOME=/root LC_ALL=C.UTF-8
# Debian's own rules load sg and give tape to its group. Without them, only Varve's rule can have done so.
sed -i '/kmod load sg\|GROUP="tape"/d' /usr/lib/udev/rules.d/{50-udev-default,80-debian-compat}.rules
install -D -t /etc/udev/rules.d /varve/udev/*
/usr/lib/systemd/systemd-udevd --daemon
udevadm trigger --action=add --subsystem-match=virtio-ports
modprobe fuse
ip link set lo up
rm -f /usr/local/bin/varve
ln -s /varve/dist/bin/main.js /usr/local/bin/varve
ln -sfn /proc/self/fd /dev/fd
udevadm settle

exec 3<>/dev/virtio-ports/agent
echo ready >&3
while read -r seconds request <&3; do
  mapfile -d '' arguments < <(base64 -d <<<"$request")
  # Files of their own, since a server that the script starts keeps them open.
  job=$(mktemp -d /run/job.XXXXXX)
  timeout --kill-after 5 "$seconds" bash "${arguments[@]}" </dev/null >"$job/out" 2>"$job/err" 3>&-
  echo "$? $(base64 -w0 "$job/out") $(base64 -w0 "$job/err")" >&3
done
