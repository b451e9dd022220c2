# Functions for scripts in the guest: tgt's drives and changer, and what a person does with cartridges.
TAPES=/tmp/tapes
TARGET=iqn.2026-01.test.varve:tape

tgt() { tgtadm --lld iscsi "$@"; }
set_unit() { tgt --mode logicalunit --op update --tid 1 --lun "$1" --params "$2"; }
await() { until "$@"; do sleep 0.2; done; }

# node_of LUN gives its sg node, and tape_of LUN the st node that does not rewind.
node_of() { echo "/dev/$(ls /sys/class/scsi_device/*:"$1"/device/scsi_generic)"; }
tape_of() { echo "/dev/$(ls /sys/class/scsi_device/*:"$1"/device/scsi_tape | grep -x 'nst[0-9]*')"; }
is_attached() { compgen -G "/sys/class/scsi_device/*:$1/device/$2" >/dev/null; }

# blank MIB LABEL...
blank() {
  for label in "${@:2}"; do
    tgtimg --op new --device-type tape --type data --thin-provisioning --size "$1" --barcode "$label" --file "$TAPES/$label" >/dev/null
  done
}

# serve DRIVES starts a target whose drives have the LUNs from 1, and the serial numbers DRIVE1 and so on.
serve() {
  mkdir -p $TAPES
  modprobe -a crc32c_generic iscsi_tcp
  tgtd --foreground --iscsi portal=127.0.0.1:3260 &>/tmp/tgtd.log &
  echo $! >/run/tgtd.pid
  await tgt --mode target --op show 2>/dev/null
  tgt --mode target --op new --tid 1 --targetname $TARGET
  tgt --mode target --op bind --tid 1 --initiator-address 127.0.0.1
  for lun in $(seq "$1"); do
    tgt --mode logicalunit --op new --tid 1 --lun "$lun" --device-type tape
    set_unit "$lun" "online=0,removable=1,product_id=VIRTUAL-TAPE,scsi_sn=DRIVE$lun"
  done
}

# connect LAST_LUN
connect() {
  iscsistart -i iqn.2026-01.test.varve:guest -t $TARGET -g 1 -a 127.0.0.1 &>/tmp/iscsistart.log
  await is_attached "$1" scsi_generic
  await is_attached 1 scsi_tape
  udevadm settle
}

# library MIB LABEL... makes the changer CHANGER at LUN 3, with two drives, two mail slots and blank cartridges.
library() {
  serve 2
  blank "$@"
  head -c 1024 /dev/zero >$TAPES/changer
  tgt --mode logicalunit --op new --tid 1 --lun 3 --device-type changer --backing-store $TAPES/changer
  set_unit 3 "removable=1,scsi_sn=CHANGER,media_home=$TAPES"
  set_unit 3 element_type=1,start_address=1,quantity=1
  set_unit 3 element_type=3,start_address=16,quantity=2
  set_unit 3 element_type=4,start_address=256,quantity=2
  set_unit 3 element_type=4,address=256,tid=1,lun=1
  set_unit 3 element_type=4,address=257,tid=1,lun=2
  set_unit 3 "element_type=2,start_address=1024,quantity=$#"
  local address=1024
  for label in "${@:2}"; do set_unit 3 "element_type=2,address=$((address++)),barcode=$label,sides=1"; done
  connect 3
}

drive_alone() {
  serve 1
  connect 1
}

robot() { mtx -f "$(node_of 3)" "$@"; }
put_in() { set_unit 1 "path=$TAPES/$1"; }
take_out() { set_unit 1 online=0; }

# Ends the target, as if its cable were pulled and its cartridges thrown away.
unplug() {
  for device in /sys/class/scsi_device/*; do
    if [ -e "$device" ]; then echo 1 >"$device/device/delete"; fi
  done
  kill -KILL "$(cat /run/tgtd.pid)"
  rm -rf $TAPES
}
