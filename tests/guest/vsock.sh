# A microVM's way to the server: vsock, and a proxy that holds the capability. The guest plays both
# parts, over its vsock loopback, whose CID is 1.
. tests/guest/common.sh
grep -qw vsock_loopback /proc/modules
start
granta mkdir -p sandboxes/one private
granta grant sandboxes/one --rights rw --out one.cap
for _ in first second; do granta proxy /scratch/v.sock_5640 --cap-file one.cap; done 2>>fsd.log &
perl "$project/tests/guest/vsock.pl" 5640 /scratch/v.sock &
eventually granta --server vsock:1:5640 ls /

step "our own mount"
granta mount m --server vsock:1:5640 --cache-dir cache
mounts+=(m)
same vsock:1:5640 "$(findmnt -no source m)"
cp -r /usr/share/common-licenses m/copy
granta get sandboxes/one/copy got
diff -r /usr/share/common-licenses got
same copy "$(ls m)"

step "it carries on when its connections are closed"
exec 3>m/log
echo before >&3
pkill -f '^granta proxy'
echo after >&3
exec 3>&-
same "before after" "$(granta cat sandboxes/one/log | xargs)"

step "v9fs"
granta mount k --server vsock:1:5640 --kernel
mounts+=(k)
diff -r /usr/share/common-licenses k/copy
echo v9fs >k/log
same v9fs "$(cat m/log)"

step "mistakes"
refused "vsock:1:9" granta --server vsock:1:9 ls /
finish
jobs -p | xargs kill
pkill -f '^granta proxy'
