# Follows the README with what `tests/install` has left in the current folder.
set -euo pipefail
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"; cat /scratch/up.log /scratch/systemd.log' ERR
eventually() {
    for _ in $(seq 1200); do "$@" >/dev/null 2>&1 && return || sleep 0.1; done
    "$@"
}
use() {
    cp -r /usr/share/common-licenses "$1/copy"
    diff -r /usr/share/common-licenses "$1/copy"
    granta preserve /copy /copy/loop
    granta delete /copy
    eventually sh -c 'granta status | grep "^objects: *1 "'
}

echo "== cargo install"
PATH=$PWD/cargo/bin:$PATH
granta up /scratch/m --size 256M 2>/scratch/up.log &
eventually mountpoint /scratch/m
use /scratch/m
kill -INT $!
wait $!
PATH=${PATH#*:}

echo "== the package"
for top in etc usr var; do
    mkdir -p /scratch/$top/{upper,work}
    mount -t overlay -o lowerdir=/$top,upperdir=/scratch/$top/upper,workdir=/scratch/$top/work overlay /$top
done
# Container images forbid services to start, and leave out man pages.
rm -f /usr/sbin/policy-rc.d /etc/dpkg/dpkg.cfg.d/*
# Indexing every man page takes minutes under emulation.
rm -f /var/lib/man-db/auto-update
mkdir -p /scratch/root /run/systemd/system
printf '[Unit]\nWants=systemd-journald.service\nDefaultDependencies=no\n' >/etc/systemd/system/trial.target
printf '[Unit]\nDefaultDependencies=no\n' >/etc/systemd/system/sysinit.target
for unit in /{etc,usr/lib}/systemd/system/{sysinit,basic}.target.wants; do rm -rf $unit; done
cp granta.deb /scratch
# systemd must be process 1, and at the root of a mount namespace.
container=granta unshare --pid --fork --mount --propagation unchanged sh -c '
    mount --make-rprivate /; mount --rbind / /scratch/root; cd /scratch/root
    mount -t tmpfs tmpfs tmp; mount -t tmpfs tmpfs run; mount -t proc proc proc
    exec chroot . /lib/systemd/systemd --unit=trial.target --log-target=console' >/scratch/systemd.log 2>&1 &
eventually pgrep -x systemd
inside() { nsenter --target "$(pgrep -ox systemd)" --pid --mount --root --wd "$@"; }
eventually inside systemctl is-active trial.target
export -f use eventually
inside bash -euo pipefail <<'INSIDE'
trap 'echo "FAILED: $BASH_COMMAND"; journalctl --no-pager | tail -n 30' ERR
dpkg -i /scratch/granta.deb
systemctl is-active granta-fsd granta-gcd
[ "$(ps -o user= -C fsd,gcd | uniq)" = granta ]
mount -t 9p -o trans=unix,version=9p2000.L /run/granta/fsd.sock /scratch/m
XDG_RUNTIME_DIR=/run/user/0 use /scratch/m
echo kept >/scratch/m/f
umount /scratch/m
systemctl restart granta-fsd
[ "$(granta cat /f)" = kept ]
for unit in granta-fsd granta-gcd; do systemd-analyze security --threshold=20 $unit | tail -n 1; done
[[ $(man granta-dump) == *--since* && $(man fsd) == *--mirror* ]]
bash -c '. /usr/share/bash-completion/completions/granta; complete -p granta'
[ "$(dpkg-query -Wf '${Recommends}' granta)" = fuse3 ]

echo "== the manual's fstab line starts fsd before it mounts"
systemctl stop granta-fsd granta-gcd
# The guest has the host's folder mounted there.
umount /mnt
sed -n 's|^ *\(/run/granta/fsd.sock /mnt 9p .*\)|\1|p' /usr/share/doc/granta/docs/mounting.md >/etc/fstab
systemctl daemon-reload
systemctl start mnt.mount
[ "$(cat /mnt/f)" = kept ]
systemctl stop granta-fsd granta-gcd
[ ! -e /mnt/f ]

echo "== so does its line for our own mount"
sed -n 's|^ *\(/run/granta/fsd.sock /mnt granta .*\)|\1|p' /usr/share/doc/granta/docs/workstation.md >/etc/fstab
systemctl daemon-reload
systemctl start mnt.mount
[ "$(cat /mnt/f) $(findmnt -rno source,fstype /mnt)" = "kept /run/granta/fsd.sock fuse.granta" ]
systemctl stop granta-fsd granta-gcd
[[ ! -e /mnt/f && $(pgrep -cx granta) == 0 ]]

echo "== an address that comes up late"
sed -i 's/^\[fsd\]/&\nlisten = "192.0.2.1:5640"/' /etc/granta/granta.toml
systemctl start --no-block granta-fsd
eventually sh -c '[ "$(systemctl show -P NRestarts granta-fsd)" -ge 6 ]'
ip address add 192.0.2.1/32 dev lo
eventually granta cat /f

dpkg -P granta
[[ $(pgrep -cx fsd) == 0 && -e /var/lib/granta/store.img ]]
INSIDE
