# One mount uses three servers.
. tests/guest/common.sh
lock=$project/tests/guest/lock.pl
etcd --data-dir etcd --listen-peer-urls unix://peer:0 --listen-client-urls http://127.0.0.1:2379 \
    --advertise-client-urls http://127.0.0.1:2379 2>etcd.log &
eventually grep -q 'client requests on' etcd.log
member=(--cluster 127.0.0.1:2379 --listen 127.0.0.1:0 --name)
for name in b c; do fsd $name.img --size 1G --socket $name.sock "${member[@]}" $name 2>>fsd.log & done
start "${member[@]}" a
all_up() { same 3 "$(granta cluster | grep -v 'no lease' | grep -c ' up')"; }
eventually all_up
attach /scratch/m version=9p2000.L,cache=mmap

step "a tree moves under a working directory and an open file"
cp -r /usr/include/linux/netfilter m/tree
exec 3>m/tree/ipset/log
echo before >&3
(cd m/tree/ipset && granta move tree b && echo after >&3 && mkdir made)
exec 3>&-
same "before after" "$(granta cat tree/ipset/log | xargs)"
rm -r m/tree/ipset/{log,made}
diff -r /usr/include/linux/netfilter m/tree

step "an edge from a capability, beyond that"
granta --server c.sock mkdir shared
granta preserve "$(granta --server c.sock grant shared --rights rw)" tree/c
echo deep >m/tree/c/f
same deep "$(granta --server c.sock cat shared/f)"
echo changed >changed && granta --server c.sock put changed shared/f
same changed "$(cat m/tree/c/f)"
ln -s f m/tree/c/link && ln m/tree/c/f m/tree/c/hard && setfattr -n user.x -v y m/tree/c/hard
same y "$(getfattr --only-values -n user.x m/tree/c/link)"
same "" "$(find m/ m/tree/c/ ! -name hard -printf '%i\n' | sort | uniq -d)"
refused "cross-device" perl -e 'rename "m/tree/c/f", "m/f" or die $!'
mv m/tree/c/hard m/local
same changed "$(granta cat local)"

step "locks"
GRANTA_SERVER=/scratch/c.sock attach /scratch/c version=9p2000.L
perl "$lock" m/tree/c/f hold 0 10 >held &
holder=$!
eventually grep -q granted held
same refused "$(perl "$lock" c/shared/f try 5 1)"
kill $holder
wait $holder || true
same granted "$(perl "$lock" c/shared/f wait 5 1)"

step "a transaction and a snapshot"
change='for file in local tree/x tree/c/f; do echo $0 >$file; done'
granta run m -- sh -c "$change" one
granta snapshot create s
refused "nothing was committed" granta run m -- sh -c "$change; false" two
same "one one one" "$(cd m && cat local tree/x tree/c/f | xargs)"
granta run m -- sh -c "$change" three
same "three three three" "$(cd m && cat local tree/x tree/c/f | xargs)"
same "one one" "$(cd m/.granta/snap/s && cat local tree/x | xargs)"

step "removing"
refused "Directory not empty" rmdir m/tree
rm -r m/tree
same local "$(ls m)"
same three "$(cat c/shared/f)"
finish
jobs -p | xargs kill
