# Real programs give the same results on a mount as on ext4.
. tests/guest/common.sh
options=version=9p2000.L,cache=mmap,posixacl
start
attach /scratch/m "$options"
mkdir ext4
chmod 777 m ext4

# both USER SCRIPT: runs a script in each file system, and compares what it prints.
both() {
    (cd ext4 && as "$1" "$2") >expected
    (cd m && as "$1" "$2") >actual
    test -s expected
    diff expected actual
}

step git
cp -r "$project/.git" origin.git
chown -R nobody origin.git
both nobody '
    export GIT_AUTHOR_DATE="@1 +0000" GIT_COMMITTER_DATE="@1 +0000"
    git clone -q --no-local /scratch/origin.git repository 2>/dev/null && cd repository
    echo change >>Cargo.toml && git mv Cargo.lock Cargo.moved && ln -s Cargo.toml link && git add -A
    git -c user.name=test -c user.email=test@localhost commit -qm change
    git gc -q && git fsck --no-progress --strict && git status --porcelain && git rev-parse HEAD'

step "rsync and tar"
mkdir -p sample/{sub/deep,empty,shared} && cd sample
cp -r /usr/include/netinet sub/
head -c 300000 /dev/urandom >big && ln big sub/hard && ln -s ../big sub/soft && ln -s absent dangling
truncate -s 8M sparse && echo middle | dd of=sparse bs=1 seek=5000000 conv=notrunc status=none
mkfifo fifo && mknod null c 1 3 && touch $'a\xff' 'with space' setuid
chown daemon:nogroup setuid shared && chmod 4751 setuid && chmod 3775 shared
setfattr -n user.note -v hello big && setfattr -n user.empty sub && setfattr -n trusted.secret -v 1 big
setfacl -m u:nobody:rw,g:daemon:r big && setfacl -d -m u:daemon:rwx shared
touch -h -d @1000000000 big dangling sub
cd ..
# v9fs sets times in whole seconds.
describe='describe() {
    cd "$1"
    find . -mindepth 1 \( -type d -printf "%p %m %U %G %n %Ts\n" -o -printf "%p %y %m %U %G %n %s %Ts %l\n" \) | sort
    find . -mindepth 1 ! -type l | sort | xargs -d "\n" getfattr -d -m - -e hex
    stat -c "%t %T" null && cksum big sub/netinet/* && test "$(stat -c %b sparse)" -lt 1000
}'
both root "$describe"'
    rsync -aHAXS /scratch/sample/ synced/
    rsync -aHAXSni /scratch/sample/ synced/
    mkdir untarred
    tar -C synced --format=posix --sparse --xattrs --xattrs-include="*" --acls -cf - . |
        tar -C untarred --xattrs --xattrs-include="*" --acls -xpf - 2>/dev/null
    (describe synced) && describe untarred'

step make
both nobody '
    mkdir program && cd program
    echo "int twice(int x) { return 2 * x; }" >twice.c
    printf "#include <stdio.h>\nint twice(int);\nint main(void) { printf(\"%%d\\\\n\", twice(21)); }\n" >main.c
    printf "main: main.o twice.o\n" >Makefile
    make && ./main && make
    sed -i "s/2 \*/3 */" twice.c && make && ./main'

step "a running program is not truncated"
both nobody '
    truncating() { perl -MFcntl -le "print sysopen(F, q(busy), $1 | O_TRUNC) ? q(opened) : \$!"; stat -c %s busy; }
    cp /bin/cat busy
    coproc ./busy
    echo started >&"${COPROC[1]}" && head -n 1 <&"${COPROC[0]}"
    truncating O_WRONLY && truncating O_RDONLY
    exec {COPROC[1]}>&- && wait
    truncating O_RDONLY'

step "SQLite, two writers on two mounts"
attach /scratch/one version=9p2000.L
attach /scratch/two version=9p2000.L
writer() {
    {
        echo ".timeout 120000"
        for row in $(seq 40); do
            echo "begin immediate; insert into t values ($2, $row, randomblob(3000)); update sum set n = n + $row; commit;"
        done
    } | sqlite3 -bail "$1"
}
race() {
    sqlite3 "$1" "pragma journal_mode = $3; create table t (writer, row, filler); create table sum (n); insert into sum values (0)"
    writer "$1" 1 &
    writer "$2" 2
    wait $!
    sqlite3 "$2" "pragma integrity_check; select count(*), sum(row), (select n from sum) from t"
}
same "$(race ext4/db ext4/db delete)" "$(race one/db two/db delete)"
same $'wal\nok\n80|1640|1640' "$(race m/wal m/wal wal)"
step finished
finish
