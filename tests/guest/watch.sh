# A stock client watches a tree with nothing but `cat`.
. tests/guest/common.sh
start
number=0
for options in version=9p2000.L version=9p2000.L,msize=8192 version=9p2000.L,msize=1048576,cache=mmap version=9p2000,uname=root; do
    step "$options"
    number=$((number + 1))
    attach "m$number" "$options"
    top=m$number/$number
    mkdir "$top"
    exec 3<"$top/.granta/watch"
    cat <&3 >lines &
    exec 3<&-
    # Each line must arrive by itself, although `cat` asks for much more.
    mkdir "$top/one"
    eventually grep -qx "A one" lines
    mv "$top/one" "$top/two"
    eventually grep -qx "R one -> two" lines
    mkdir "$top"/two/{1..300}"$(printf %040d 0)"
    eventually grep -q "A two/300" lines
    same 302 "$(wc -l <lines)"
    kill $!
    wait $! || true

    exec 3<>"$top/.granta/ctl"
    echo "watch two" >&3
    rmdir "$top/two/1$(printf %040d 0)"
    read -r line <&3
    same "D 1$(printf %040d 0)" "$line"
    exec 3<&-
done
finish
