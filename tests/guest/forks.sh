# Five forks of this repository are changed and built at once, and two are merged. In the guest, the
# fifth is built over v9fs and the others on our own mount.
#
# BUILD is the command that builds a fork. By default it compiles one file, to be quick. The second
# argument can name the compiler for that.
. tests/guest/common.sh
build=${BUILD:-${2:-rustc} --edition 2024 --crate-type lib --emit metadata --out-dir target lib/store/src/base/proceed.rs}
source_file=lib/store/src/base/proceed.rs
start
CLIENT=fuse attach /scratch/m
attach /scratch/stock version=9p2000.L,msize=1048576

step fork
mkdir m/project
git -c safe.directory='*' -C "${project:?}" archive HEAD | tar -x -C m/project
for n in 1 2 3 4 5; do granta fork /project "/$n" --quota 1G; done

step build
builders=()
for fork in m/1 m/2 m/3 m/4 stock/5; do
    n=${fork#*/}
    sed -i "${n}a // Changed by $n." "$fork/$source_file"
    (cd "$fork" && $build) &
    builders+=($!)
done
for builder in "${builders[@]}"; do wait "$builder"; done
same "" "$(ls -d m/project/target 2>/dev/null || true)"
same "M $source_file" "$(granta diff /5 | grep -v '^A target')"
same 5 "$(granta forks /project | grep -c '^/')"

step merge
granta merge /1 >/dev/null
refused "C target/" granta merge /5
rm -r stock/5/target
echo "merge 5" >stock/.granta/ctl
same "1 5" "$(sed -n 's|^// Changed by \(.\)\.$|\1|p' "m/project/$source_file" | xargs)"
(cd m/project && $build)
for n in 1 2 3 4 5; do granta delete "/$n"; done
same "" "$(granta forks)"
finish
