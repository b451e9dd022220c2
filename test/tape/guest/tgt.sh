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
load() { robot load "$(robot status | sed -n "s/^ *Storage Element \([0-9]*\):Full.*$1.*/\1/p")" 0; }
empty_drives() {
  robot status | sed -n 's/^Data Transfer Element \([0-9]\):Full (Storage Element \([0-9]*\) .*/\2 \1/p' |
    while read -r slot drive; do robot unload "$slot" "$drive"; done
}

# put_in LABEL changes the cartridge in the drive alone.
put_in() {
  set_unit 1 online=0
  set_unit 1 "path=$TAPES/$1"
  echo "$1" >$TAPES/loaded
}

# operator MIB FILE... does as the lines that are added to the files ask, and prints each label that it puts in.
operator() {
  tail -qF -n0 "${@:2}" 2>/dev/null | grep --line-buffered -oP '(Write(?= \w+ on a blank)|Put cartridge) \K\w+' |
    while read -r label; do
      if [ "$label" = "$(cat $TAPES/loaded)" ]; then continue; fi
      if [ ! -e "$TAPES/$label" ]; then blank "$1" "$label"; fi
      put_in "$label"
      echo "$label"
    done
}

# tar_onto LUN writes a stranger's archive on the cartridge in that drive, and tar_from LUN compares it with its source.
tar_onto() {
  mt -f "$(tape_of "$1")" rewind
  tar -cf "$(tape_of "$1")" -C /usr/lib/udev rules.d
}
tar_from() {
  mt -f "$(tape_of "$1")" rewind
  tar -df "$(tape_of "$1")" -C /usr/lib/udev
}

# Whether the cartridges' files hold more than so many KiB.
hold_more_than() { (($(du -sk --apparent-size $TAPES | cut -f1) > $1)); }
