# Random reads, writes, truncations and mappings: fsx.sh PROGRAMS OPERATIONS CACHE...
. tests/guest/common.sh
operations=$2
# Without a cache, v9fs refuses the shared mappings that fsx makes.
printf '[weights]\nmapread = 0\nmapwrite = 0\nclose_open = 1\nfsync = 1\n' >none.toml
printf '[weights]\nclose_open = 1\nfsync = 1\ninvalidate = 1\n' | tee mmap.toml >loose.toml

for cache in "${@:3}"; do
    step "cache=$cache"
    start --cache 4M
    attach /scratch/m "version=9p2000.L,cache=$cache"
    fsx -f "$cache.toml" -N "$operations" -S 1 -P /scratch "m/$cache"
    finish
done
