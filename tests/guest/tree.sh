# A real tree survives kill -9 after an fsync, in each dialect.
. tests/guest/common.sh
source=/usr/include/linux

for options in version=9p2000.L version=9p2000,uname=root; do
    step "$options"
    start
    attach /scratch/m "$options"
    cp -r "$source" "m/$options"
    # v9fs sends no fsync for a directory in the plain dialect.
    sync "m/$options/types.h"
    crash
    start
    attach /scratch/m "$options"
    diff -r "$source" "m/$options"
    mv "m/$options/types.h" "m/$options/kernel.h"
    cmp "$source/types.h" "m/$options/kernel.h"
    refused "Directory not empty" rmdir "m/$options"
    refused "No such file or directory" cat m/absent
    rm -r "m/$options/netfilter"
    finish
done

for client in FUSE v9fs; do
    step "granta up with $client"
    granta up /scratch/up --image "$image" 2>up.log &
    eventually grep -q "mounted at /scratch/up with $client" up.log
    echo hello >>up/greeting
    kill -INT $!
    wait $!
    refused "" mountpoint -q up
    refused "" pgrep -x 'fsd|gcd|granta'
    rm -f /dev/fuse
done
start
same "hello hello" "$(granta cat greeting | xargs)"
finish
