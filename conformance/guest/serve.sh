# In the guest: serves a folder over loopback as $1 (nfs4, nfs3 or smb), and mounts it as two clients that share no
# cache, on ./work and ./second. Every option that bears on caching or locking is left at its default.
set -eu
protocol=$1
export=/served/$protocol
mkdir -m 777 "$export"

serve_nfs() {
  modprobe --all nfsd nfsv3 nfsv4
  mount -t tmpfs none /var/lib/nfs
  mkdir /var/lib/nfs/sm /var/lib/nfs/sm.bak /var/lib/nfs/v4recovery /run/rpcbind
  touch /var/lib/nfs/etab /var/lib/nfs/rmtab
  mount -t nfsd none /proc/fs/nfsd
  echo '/served 127.0.0.0/8(rw,fsid=root,no_root_squash,no_subtree_check)' >/etc/exports
  rpcbind
  rpc.statd --no-notify
  exportfs -r
  rpc.mountd
  rpc.nfsd --grace-time 10
  # A new server first waits for clients to reclaim their locks, and this one has had none.
  echo Y >/proc/fs/nfsd/v4_end_grace
}

serve_smb() {
  modprobe cifs
  mkdir /run/samba
  cat >/etc/samba/smb.conf <<END
[global]
smb ports = 445
load printers = no
[smb]
path = $export
read only = no
END
  printf 'test\ntest\n' | smbpasswd -a -s root
  smbd
  until busybox netstat -ltn | grep -q ':445 '; do sleep 0.5; done
}

# The kernel takes mounts for one client unless each has a host name, a server address and a connection of its own.
mount_as() {
  hostname "$1"
  case $protocol in
    nfs4) mount -t nfs -o nosharecache,vers=4 "$2:/nfs4" "$3" ;;
    nfs3) mount -t nfs -o nosharecache,vers=3 "$2:$export" "$3" ;;
    smb) mount -t cifs -o nosharesock,user=root,password=test "//$2/smb" "$3" ;;
  esac
}

if [ "$protocol" = smb ]; then serve_smb; else mountpoint -q /proc/fs/nfsd || serve_nfs; fi
mkdir second
cat /proc/sys/kernel/random/uuid >second-boot-id
mount_as second 127.0.0.3 second
mount_as first 127.0.0.2 work
