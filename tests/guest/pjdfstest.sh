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
printf '#!/bin/sh\nexec %s -i --options-source disable "$@"\n' "$(command -v mount)" >bin/mount
chmod +x bin/mount
# Other cases leave unlinked files open, which forbids a remount, so those that remount go first.
(cd m && pjdfstest -c ../pjdfstest.toml -p /scratch/m -s /scratch/other erofs) | tee remounting.log
grep -q '^Summary: 0 failed, 0 skipped, 13 passed' remounting.log
sed -i /allow_remount/d pjdfstest.toml
(cd m && pjdfstest -c ../pjdfstest.toml -p /scratch/m -s /scratch/other) >pjdfstest.log 2>&1 || true
grep -vE ' ok$' pjdfstest.log
same "" "$(grep FAILED pjdfstest.log | grep -v 'utimensat::subsecond ' || true)"
grep -qE "^Summary: $(is_fuse && echo 0 || echo [01]) failed, 14 skipped" pjdfstest.log
finish
