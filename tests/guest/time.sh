# History, classes and transactions, with ordinary programs.
. tests/guest/common.sh
start
attach /scratch/m version=9p2000.L,msize=1048576,cache=mmap
attach /scratch/other
attach /scratch/plain version=9p2000,uname=root
now() { date -u +%FT%T.%NZ; }

step history
mkdir m/d
echo first >m/d/f
then=$(now)
sed -i s/first/second/ m/d/f
rm m/d/f
for mount in m plain; do
    cp "$mount/d/.granta/at/$then/f" "$mount/d/f"
    same first "$(cat other/d/f)"
    rm m/d/f
done
same "first second first first" "$(cat m/d/.granta/versions/f/* | xargs)"
refused "Read-only file system" touch "m/d/.granta/at/$then/f"
refused "No such file" ls "m/.granta/at/2001-02-03 04:05"
echo "snapshot create s" >m/.granta/ctl
echo "restore f $then" >m/d/.granta/ctl
echo "clone d copy" >m/.granta/ctl
same "first " "$(cat m/copy/f) $(ls m/d/.granta/snap/s)"

step "a backup under load"
mkdir m/pair
(for ((n = 0; ; n++)); do echo $n >m/pair/new && mv m/pair/new m/pair/a && ln -f m/pair/a m/pair/b && [ ! -e stop ] || break; done) &
eventually test -e m/pair/b
for _ in 1 2 3; do
    mkdir backup
    tar -C "other/pair/.granta/at/$(now)" -c . | tar -C backup -x
    [[ $(($(cat backup/a) - $(cat backup/b))) == [01] ]]
    rm -r backup
done
touch stop
wait $!

step classes
mkdir m/special m/immutable
for class in special immutable; do echo "class $class $class" >m/.granta/ctl; done
for mount in m plain; do
    echo old >$mount/special/f
    exec 3>$mount/special/f 4>$mount/immutable/f
    echo new >&3
    echo new >&3
    echo whole >&4
    same "old " "$(cat other/special/f) $(ls other/immutable)"
    exec 3>&- 4>&-
    same "new new whole" "$(cat other/special/f other/immutable/f | xargs)"
    refused "not permitted" tee $mount/immutable/f </dev/null
    rm $mount/immutable/f
done

step "a transaction by hand"
for mount in m plain; do
    mkdir $mount/.granta/txn/t
    cp -r $mount/.granta/txn/t/root/{d,made}
    refused "No such file" ls other/made
    echo commit >$mount/.granta/txn/t/ctl
    same first "$(cat other/made/f)"
    mkdir $mount/.granta/txn/t
    cat $mount/.granta/txn/t/root/made/f >$mount/.granta/txn/t/root/late
    rm -r other/made
    refused "" tee $mount/.granta/txn/t/ctl <<<commit
    grep -q '"conflict": "made' $mount/.granta/txn/t/ctl
    rmdir $mount/.granta/txn/t
    test ! -e other/late
done

step "granta run"
refused "nothing was committed" granta run m/d -- sh -c 'rm f; exit 3'
refused "f has changed" granta run m/d -- sh -c 'cat f >g; echo theirs >/scratch/other/d/f'
refused "" granta run m/d -- sh -c 'rm f; kill -9 $PPID'
refused "not a directory on a Granta mount" granta run /scratch -- true
eventually status_is transactions 0
same f "$(ls m/d)"
chmod 777 m/d
as nobody 'granta run m/d -- mv f g'
same g "$(ls other/d)"

step "git checkout, seen from another mount"
export HOME=/scratch GIT_{AUTHOR,COMMITTER}_NAME=test GIT_{AUTHOR,COMMITTER}_EMAIL=test@localhost
git init -q -b one m/repo
for branch in one two; do
    git -C m/repo checkout -q -B $branch
    for n in $(seq 10 39); do echo $branch >m/repo/$n; done
    git -C m/repo add .
    git -C m/repo commit -qm $branch
done
rm stop
# In the present, a reader can straddle a commit, but then sees one change and no gap.
watch() {
    while [ ! -e stop ]; do
        same 30 "$(cat other/repo/[0-9]* | wc -l)"
        [[ $(cat other/repo/[0-9]* | uniq | wc -l) == [12] ]]
        (cd "other/repo/.granta/at/$(now)" && cat [0-9]* | uniq -c | xargs) >>seen
    done
}
watch &
for branch in one two one; do
    granta run m/repo -- git checkout -q $branch
    eventually sh -c "tail -1 seen | grep $branch"
done
touch stop
wait $!
same "30 one,30 two," "$(sort -u seen | tr '\n' ,)"
same "" "$(git -C other/repo status --porcelain)"
finish
