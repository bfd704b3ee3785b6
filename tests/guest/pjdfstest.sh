# The POSIX conformance suite. Only the case that docs/mounting.md explains may fail: v9fs drops the
# fraction of a time before it sends it.
. tests/guest/common.sh
cat >pjdfstest.toml <<'CONFIG'
[features]
utimensat = {}
utime_now = {}
rename_ctime = {}
posix_fallocate = {}
[settings]
naptime = 0.02
allow_remount = true
[dummy_auth]
entries = [["nobody", "nogroup"], ["daemon", "daemon"]]
CONFIG
start
attach /scratch/m version=9p2000.L,cache=mmap
mkdir other
cp "$(command -v pjdfstest)" bin/
# The suite remounts. Left to itself, mount would repeat options that v9fs prints but cannot read.
printf '#!/bin/sh\nexec %s --options-source disable "$@"\n' "$(command -v mount)" >bin/mount
chmod +x bin/mount
cd m
pjdfstest -c ../pjdfstest.toml -p /scratch/m -s /scratch/other "${@:2}" >../pjdfstest.log 2>&1 || true
cd ..
grep -vE ' ok$' pjdfstest.log
same "" "$(grep FAILED pjdfstest.log | grep -v 'utimensat::subsecond ' || true)"
grep -qE '^Summary: [01] failed, [0-9]+ skipped, 3[0-9]{2} passed' pjdfstest.log
finish
