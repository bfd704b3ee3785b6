# Faults that users of 9P servers have hit, tried as an ordinary user.
. tests/guest/common.sh
cp "$project"/tests/guest/*.pl .
start --cache 8M
attach /scratch/m
chmod 777 m

# scenario NAME: moves to a new, empty directory.
scenario() {
    step "$1"
    cd /scratch/m
    as nobody "mkdir '$1'"
    cd "$1"
}
remount() {
    local here=$PWD
    crash
    start --cache 8M
    attach /scratch/m
    cd "$here"
}

scenario "open, then unlink"
objects=$(status objects)
for ending in close crash; do
    rm -f /scratch/{opened,go}
    mkfifo -m 666 /scratch/{opened,go}
    as nobody 'exec 3<>f; echo hi >&3; rm f; echo >/scratch/opened; read </scratch/go
        same "3 0" "$(stat -Lc "%s %h" /dev/fd/3)"; same hi "$(cat /dev/fd/3)"
        echo >/scratch/opened; read </scratch/go' &
    holder=$!
    read </scratch/opened
    gcd --once
    status_is objects $((objects + 1))
    echo >/scratch/go
    read </scratch/opened
    [ $ending = close ] || remount
    echo >/scratch/go
    wait $holder
    eventually status_is objects "$objects"
done

scenario "rename above an open file"
same x "$(as nobody 'mkdir a; exec 3>a/f; mv a b; echo x >&3; cat b/f')"

scenario "large directory"
mkdir /scratch/many
(cd /scratch/many && seq -f 'a-rather-long-name-%g' 5000 | xargs touch && chown -R nobody .)
granta put /scratch/many "large directory"
attach /scratch/small version=9p2000.L,msize=8192
attach /scratch/large version=9p2000.L,msize=1048576
for mount in small large; do
    same "$(ls -f /scratch/many | sort)" "$(as nobody "ls -f '/scratch/$mount/large directory'" | sort)"
done

step "interrupts"
as nobody 'for _ in $(seq 200); do timeout -s INT 0.01 ls -lR /scratch/small >/dev/null 2>&1 || true; done'
# At this speed of emulation, the shorter timeout seldom falls within a request.
as nobody 'for _ in $(seq 10); do timeout -s INT 0.3 ls -lR /scratch/small >/dev/null 2>&1 || true; done'
test -e "/scratch/small/large directory/a-rather-long-name-5000"

step "delete while listing"
cd "/scratch/small/large directory"
as nobody "perl -e 'opendir D, \".\"; unlink while \$_ = readdir D'"
same "" "$(ls -A)"
detach_all
# Asking takes one fid for the root and one for the status file, which may not be counted yet.
eventually status_is connections 1
status_is fids 2
attach /scratch/m

scenario "read-only create"
as nobody '(umask 222; echo x >f); same "444 x" "$(stat -c %a f) $(cat f)"
    git init -q . 2>/dev/null; git add f; git -c user.name=t -c user.email=t@localhost commit -qm f; git gc -q; git fsck --no-progress'

scenario timestamps
# v9fs rounds a time that a program sets down to a second, and raises it to 1970, before it sends
# it. It shows any time exactly, so these arrive by `put`.
for time in 1000000000.123456789 -1.500000000; do
    touch -d @$time /scratch/timed
    granta put /scratch/timed timestamps/$time
done
as nobody 'touch -d @1000000000.123456789 f; touch -d @9223372036854775806 far'
sync .
remount
for time in 1000000000.123456789 -1.500000000; do same "$time" "$(stat -c %.9Y ./$time)"; done
same "1000000000 9223372036854775806" "$(stat -c %Y f far | xargs)"

scenario "setgid and umask"
same 2777 "$(as nobody 'mkdir d; chmod 2775 d; umask 0; mkdir d/s; stat -c %a d/s')"

scenario locks
if is_fuse; then
    granta mount /scratch/other --foreground --cache-size 0 &
else
    perl /scratch/cuttable.pl "$GRANTA_SERVER" /scratch/other &
fi
connection=$!
eventually mountpoint /scratch/other
as nobody 'touch f'
lock() { as nobody "exec perl /scratch/lock.pl /scratch/$1/locks/f $2 $3 $4"; }
setpriv --reuid nobody perl /scratch/lock.pl /scratch/other/locks/f hold 0 10 >/scratch/held &
holder=$!
eventually grep -q granted /scratch/held
same granted "$(lock m try 10 10)"
same refused "$(lock m try 5 10)"
same "held 0 10" "$(lock m test 5 10)"
# A signal that the program handles must end the wait, while the holder stays.
refused "" timeout 2 perl /scratch/lock.pl f wait 5 10
same 1 "$(timeout -s KILL 60 flock -w 2 f true || echo $?)"
lock m wait 5 10 >/scratch/waited &
waiter=$!
sleep 1
same "" "$(cat /scratch/waited)"
asked=$SECONDS
if is_fuse; then kill -9 $connection; else kill $connection; fi
wait $waiter
same granted "$(cat /scratch/waited)"
test $((SECONDS - asked)) -lt 25
kill $holder
wait $holder || true
umount /scratch/other
attach /scratch/other
as nobody 'refused "" flock f flock -n /scratch/other/locks/f true; flock -w 20 /scratch/other/locks/f true'

scenario names
same 'a\377' "$(as nobody "touch \$'a\\xff'; ls -b")"
as nobody 'touch $(printf %0255d 0); refused "File name too long" touch $(printf %0256d 0)'

scenario "shared directory"
as nobody 'mkdir -p a/s b; echo x >a/s/f; echo "preserve a/s b/s" >.granta/ctl
    same .granta/via/s "$(readlink b/s)"; same x "$(cat b/s/f)"; rm -rf b; same x "$(cat a/s/f)"
    same a "$(ls -A)"; grep -q "\"objects\"" .granta/status
    echo "preserve a kept" >.granta/ctl; echo "delete a" >.granta/ctl
    refused "Device or resource busy" rm kept; same x "$(cat kept/s/f)"
    echo "rehome kept" >.granta/ctl; same directory "$(stat -c %F kept)"'

scenario cycle
as nobody 'mkdir -p top/sub; echo x >top/f; echo "preserve top top/sub/up" >.granta/ctl
    same 4 "$(find top | wc -l)"; du top >/dev/null; tar -cf - top | tar -tf - >/dev/null
    same x "$(cat top/sub/up/sub/up/f)"; rm -rf top/sub; same "f x" "$(ls top) $(cat top/f)"'

scenario "collector under churn"
gcd --interval 10ms 2>/dev/null &
collector=$!
as nobody 'mkdir a b
    for round in $(seq 15); do
        head -c $((round * 3000)) /dev/urandom >a/new; mv a/new b/f$((round % 4))
        mkdir -p ring/in; echo "preserve ring ring/in/up" >.granta/ctl; echo "delete ring" >.granta/ctl
        mv a c; mv b a; mv c b
    done'
hashes=$(sha256sum ./*/*)
sync .
remount
same "$hashes" "$(sha256sum ./*/*)"
kill $collector
wait $collector

scenario "holes and limits"
as nobody 'echo x | dd of=f bs=1 seek=$((1 << 62)) status=none; same "$(((1 << 62) + 2)) 8" "$(stat -c "%s %b" f)"
    refused "" dd if=/dev/zero of=f bs=2 count=1 seek=9223372036854775806 oflag=seek_bytes conv=notrunc
    truncate -s 9223372036854775807 f; truncate -s 5 f; same "5 0" "$(stat -c "%s %b" f)"
    echo x >small; same 1 "$(stat -c %b small)"
    refused "File exists" dd if=/dev/null of=small conv=excl; : >small; same 0 "$(stat -c %s small)"'
as nobody 'echo synced | dd of=sync oflag=sync status=none; echo dsynced | dd of=dsync oflag=dsync status=none'
remount
same "synced dsynced" "$(cat sync) $(cat dsync)"

scenario "xattrs and groups"
attach /scratch/small version=9p2000.L,msize=8192,posixacl
cd "/scratch/small/xattrs and groups"
as nobody 'touch f; value=$(printf %065536d 7); setfattr -n user.big -v "$value" f
    same "$value" "$(getfattr --only-values -n user.big f)"; setfattr -x user.big f
    refused "No such attribute" getfattr -n user.big f; same "" "$(getfattr -d f)"
    echo secret >f; chmod 600 f; setfacl -m u:daemon:r f'
as daemon 'same secret "$(cat f)"; refused "Permission denied" touch f'
sed 's/^audio:.*/audio:x:29:nobody/' /etc/group >/scratch/group
mount --bind /scratch/group /etc/group
install -m 660 -g audio /dev/null shared
eventually as nobody 'echo member >shared'
as nobody 'chgrp audio f'
as daemon 'refused "Permission denied" cat shared'
install -m 6777 /dev/null setuid
as nobody 'echo x >>setuid'
same 777 "$(stat -c %a setuid)"
install -m 711 /bin/true runnable
as nobody './runnable; refused "Permission denied" cat runnable'

step "caching mounts"
for cache in mmap loose; do
    attach "/scratch/$cache" "version=9p2000.L,cache=$cache"
    cd "/scratch/$cache"
    as nobody "mkdir $cache; cd $cache"'
        for line in $(seq 20); do echo $line >>log; done; same "$(seq 20)" "$(cat log)"
        (umask 555; echo write-only >w; echo more >>w); chmod 600 w; same "write-only more" "$(xargs <w)"
        exec 3<log; echo 21 >>log; same "$(stat -Lc "%i %s" /dev/fd/3)" "$(stat -c "%i %s" log)"
        mkdir d; echo "preserve d e" >.granta/ctl; grep -q objects .granta/status; test -L e'
done
step finished
finish
