# The POSIX conformance suite. No case may fail.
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
cd m
pjdfstest -c ../pjdfstest.toml -p /scratch/m -s /scratch/other "${@:2}" >../pjdfstest.log 2>&1 || true
cd ..
grep -vE ' ok$' pjdfstest.log
grep -q '^Summary: 0 failed' pjdfstest.log
finish
