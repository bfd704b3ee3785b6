# Mounts by capability, by ticket and through the proxy.
. tests/guest/common.sh
start --listen 127.0.0.1:5640
attach /scratch/m
mkdir -m 777 m/t m/lent
echo secret >m/secret
echo lent >m/lent/f

# remote DIR ANAME [VERSION]
remote() {
    mkdir -p "$1"
    mount -t 9p -o "trans=tcp,port=5640,version=${3:-9p2000.L},uname=root,aname=$2" 127.0.0.1 "$1" && mounts+=("$PWD/$1")
}
# ask DIR COMMAND: prints the capability that a command makes.
ask() (
    exec 3<>"$1/.granta/ctl"
    echo "$2" >&3
    sed -n 's/^  "capability": "\(.*\)",$/\1/p' <&3
)

step capability
refused "" remote none /
capability=$(ask m "grant t rwg")
echo "quota t bytes=2M objects=50" >m/.granta/ctl
remote tenant "$capability"
as nobody 'echo hello >tenant/f; mkdir tenant/d; ln tenant/f tenant/d/g; mv tenant/d tenant/e'
same hello "$(cat m/t/e/g)"
same "2048 50" "$(df --output=size,itotal tenant | tail -1 | xargs)"
# This kernel reports the cause of a failed write only at an fsync.
refused "" dd if=/dev/zero of=tenant/big bs=64k count=99
remote cached "$capability" 9p2000.L,cache=mmap
refused "Disk quota exceeded" dd if=/dev/zero of=cached/more bs=64k count=2 conv=fsync
rm tenant/more
rm tenant/big
echo "preserve $(ask m "grant lent r") lent" >tenant/.granta/ctl
same lent "$(cat tenant/lent/f)"
refused "Read-only file system" touch tenant/lent/g
mv tenant/f tenant/h
refused "" cat tenant/lent/../secret

step "read-only, in the plain dialect"
remote plain "$(ask tenant "grant e r")" 9p2000
same hello "$(cat plain/g)"
refused "Read-only file system" touch plain/x

step ticket
ticket=$(granta grant t --rights rw --ticket)
remote once "$ticket"
as daemon 'same hello "$(cat once/h)"'
grep -qF -- "$ticket" /proc/mounts
refused "" remote twice "$ticket"

step proxy
echo "$capability" >key
granta --server 127.0.0.1:5640 --cap-file key proxy /scratch/proxy.sock 2>proxy.log &
proxy=$!
eventually test -S proxy.sock
GRANTA_SERVER=/scratch/proxy.sock attach /scratch/proxied
head -c 1000000 /dev/urandom | tee expected >proxied/random
cmp expected m/t/random

step "granta mount --kernel"
granta --server 127.0.0.1:5640 --cap-file key mount --kernel /scratch/handed
mounts+=(/scratch/handed)
cmp expected handed/random
same "1 0" "$(grep -c 'handed 9p' /proc/mounts) $(grep handed /proc/mounts | grep -c granta1_ || true)"

step revocation
exec 4<tenant/h
echo "revoke $capability" >m/.granta/ctl
refused "Key has been revoked" cat <&4
exec 4<&-
for mount in tenant plain proxied handed; do refused "" ls $mount; done
same hello "$(cat once/h)"
detach_all -l
kill $proxy
wait $proxy
finish
