# Commands typed inside a v9fs mount, and `up` and `down` on a host that has no FUSE.
. tests/guest/common.sh
start --listen 127.0.0.1:5640
attach /scratch/m
mkdir m/a m/b tenant
echo old | tee m/a/f m/b/f >/dev/null
granta snapshot create s
# These commands are told no server.
here() { env -u GRANTA_SERVER granta "$@"; }

step "a dot"
cd m/a
echo new | tee f ../b/f >/dev/null
here restore . --at s
same "old new" "$(cat f ../b/f | xargs)"
same new "$(here cat /scratch/m/b/f)"

step "the capability of a mount over TCP"
mount -t 9p -o "trans=tcp,port=5640,version=9p2000.L,aname=$(here grant . --rights r)" 127.0.0.1 /scratch/tenant
mounts+=(/scratch/tenant)
cd /scratch/tenant
same f "$(here ls /)"
refused "Read-only" here delete ./f
granta grant /b --rights rw --out /scratch/key
granta --cap-file /scratch/key mount --kernel /scratch/handed
mounts+=(/scratch/handed)
cd /scratch/handed
refused "does not give you its capability" here delete /a
same new "$(here --cap-file /scratch/key cat ./f)"

step "a run at the directory's own path"
cd /scratch
refused "nothing was committed" granta run m/a -- sh -c 'echo x >/scratch/m/a/f; false'
same old "$(cat m/a/f)"
same /scratch/m/a "$(granta run m/a -- sh -c 'echo x >/scratch/m/a/f; pwd -P')"
same x "$(cat m/a/f)"
finish

step "up and down"
mv /dev/fuse /dev/no-fuse
up() {
    granta up /scratch/up --image "$image" 2>up.log &
    up=$!
    eventually grep "is mounted at /scratch/up with v9fs" up.log
}
up
echo kept >up/a/f
granta down /scratch/up
wait $up
up
same kept "$(cat up/a/f)"
pkill -KILL -x fsd
if wait $up; then false; fi
grep "v9fs cannot reconnect" up.log
same 0 "$(grep -c /scratch/up /proc/mounts || true)"
refused "" pgrep -x 'gcd|granta'
