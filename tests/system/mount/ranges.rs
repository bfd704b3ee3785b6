//! `fallocate`, `SEEK_HOLE` and `copy_file_range`.

use super::*;
use rustix::fs::{FallocateFlags as Mode, SeekFrom, copy_file_range, fallocate, seek};
use std::os::unix::fs::MetadataExt;

const M: u64 = MIB as u64;

fn size_and_space(file: &File) -> (u64, u64) {
    let stat = file.metadata().unwrap();
    (stat.size(), stat.blocks() * 512)
}

/// Copies all of one file into another, as `cp` does.
fn copy(from: &File, to: &File) -> Result<(), Errno> {
    let (mut source, mut target) = (0, 0);
    while copy_file_range(from, Some(&mut source), to, Some(&mut target), 1 << 40)? > 0 {}
    errno(to.sync_all())
}

#[test]
fn space_is_reserved_and_holes_are_punched_and_found() {
    need_fuse!();
    let mut server = Server::new();
    let mount = Mount::new(&server, "m", &[]);
    let file = mount.open("f").unwrap();
    file.write_all_at(b"kept", 0).unwrap();
    fallocate(&file, Mode::empty(), 0, 8 * M).unwrap();
    assert_eq!(size_and_space(&file), (8 * M, 8 * M));
    fallocate(&file, Mode::KEEP_SIZE, 0, 9 * M).unwrap();
    fallocate(&file, Mode::KEEP_SIZE | Mode::PUNCH_HOLE, M, 6 * M).unwrap();
    assert_eq!(size_and_space(&file), (8 * M, 2 * M));
    let places =
        [SeekFrom::Hole(0), SeekFrom::Data(M), SeekFrom::Hole(7 * M), SeekFrom::Data(8 * M)];
    assert_eq!(places.map(|it| seek(&file, it)), [Ok(M), Ok(7 * M), Ok(8 * M), Err(Errno::NXIO)]);
    fallocate(&file, Mode::ZERO_RANGE, 2, 1).unwrap();
    assert_eq!(&server.cat("f")[..5], b"ke\0t\0");
    assert_eq!(fallocate(&file, Mode::empty(), 0, 1 << 40), Err(Errno::NOSPC));
    assert_eq!(fallocate(&file, Mode::COLLAPSE_RANGE, 0, M), Err(Errno::OPNOTSUPP));
    assert_eq!(size_and_space(&file), (8 * M, 2 * M));
    drop((file, mount));
    server.stop_and_check();
}

#[test]
fn a_file_without_holes_is_searched_for_them_without_the_server() {
    need_fuse!();
    let mut server = Server::new();
    server.put("f", &noise(MIB + 1, 1));
    let _mount = Mount::new(&server, "m", &[]);
    let file = File::open(server.path("m/f")).unwrap();
    let found =
        [SeekFrom::Data(7), SeekFrom::Hole(7), SeekFrom::Hole(M + 1)].map(|to| seek(&file, to));
    assert_eq!(found, [Ok(7), Ok(M + 1), Err(Errno::NXIO)]);
    assert_eq!(requests(&mut server, "seek"), 0.0);
}

#[test]
fn the_space_of_a_file_that_was_just_removed_can_be_reserved() {
    need_fuse!();
    let server = Server::with(&["image", "--size", "256M"]);
    let _mount = Mount::new(&server, "m", &[]);
    server.shell("for _ in 1 2 3 4; do fallocate -l 150M m/f; rm m/f; done");
}

#[test]
fn random_ranges_leave_the_same_bytes_as_on_the_local_disk() {
    need_fuse!();
    let mut server = Server::new();
    let [mount, other] = ["m", "other"].map(|name| Mount::new(&server, name, &[]));
    fs::create_dir(server.path("local")).unwrap();
    let mut options = File::options();
    let options = options.read(true).write(true).create(true);
    let pairs = [&mount.dir, &server.path("local")]
        .map(|top| ["0", "1"].map(|name| options.open(top.join(name)).unwrap()));
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..1200 {
        let unit = rng.choice([1, 4096, 4096]).unwrap();
        let (offset, len) = (rng.u64(..M / unit) * unit, rng.u64(1..M / 3 / unit) * unit);
        let (which, kind) = (rng.usize(..2), rng.u32(..12));
        for files in &pairs {
            let (file, source) = (&files[which], &files[1 - which]);
            match kind {
                0..3 => file.write_all_at(&noise(len as usize, round), offset).unwrap(),
                3 => file.set_len(offset).unwrap(),
                4 => fallocate(file, Mode::empty(), offset, len).unwrap(),
                5 | 6 => fallocate(file, Mode::KEEP_SIZE | Mode::PUNCH_HOLE, offset, len).unwrap(),
                7 => fallocate(file, Mode::ZERO_RANGE, offset, len).unwrap(),
                8 => file.sync_all().unwrap(),
                _ => {
                    let (mut from, mut to, mut left) =
                        (offset, offset + u64::from(kind == 9), len as usize);
                    while let done @ 1.. =
                        copy_file_range(source, Some(&mut from), file, Some(&mut to), left).unwrap()
                    {
                        left -= done;
                    }
                }
            }
        }
        if round % 10 == 0 {
            let name = which.to_string();
            let wanted = fs::read(server.path("local").join(&name)).unwrap();
            assert!(
                [&mount, &other].iter().all(|it| fs::read(it.path(&name)).unwrap() == wanted),
                "{round}"
            );
        }
    }
    drop(pairs);
    // `cp` skips what it is told are holes.
    server.shell("for f in 0 1; do cp --sparse=auto m/$f copy; cmp copy local/$f; done");
    drop((mount, other));
    server.stop_and_check();
}

#[test]
fn a_copy_shares_blocks_and_outlives_its_source() {
    need_fuse!();
    let mut server = Server::with(&["image", "--size", "64M"]);
    let data = noise(20 * MIB + 5, 1);
    server.put("0", &data);
    let mount = Mount::new(&server, "m", &[]);
    // Together they are three times as large as the store.
    for number in 1..10 {
        let [from, to] = [number - 1, number].map(|it| mount.open(&it.to_string()).unwrap());
        copy(&from, &to).unwrap();
        from.write_all_at(b"changed", 5000).unwrap();
    }
    server.shell("rm m/[0-8]; sync m");
    server.wait_for_reclaiming();
    server.crash_and_restart();
    assert!(server.cat("9") == data);
    drop(mount);
    server.stop_and_check();
}

#[test]
fn ranges_keep_to_quotas_history_classes_and_transactions() {
    need_fuse!("fallocate");
    let mut server = Server::new();
    server.put("big", &noise(2 * MIB, 1));
    server.shell(
        "granta mkdir small special; granta quota small --bytes 1M; granta class special special",
    );
    let mount = Mount::new(&server, "m", &[]);
    let [big, small] = ["big", "small/f"].map(|name| mount.open(name).unwrap());
    assert_eq!(fallocate(&small, Mode::empty(), 0, 2 * M), Err(Errno::NOSPC));
    assert_eq!(copy(&big, &small), Err(Errno::DQUOT));
    drop((big, small));
    server.shell(
        "cp m/big whole; cp whole holed; fallocate -p -o 100 -l 1M holed; granta snapshot create s
        if granta run m -- sh -c 'fallocate -p -o 100 -l 1M big; false' 2>/dev/null; then false; fi
        cmp whole m/big
        granta run m -- sh -ec 'cp big copy; fallocate -p -o 100 -l 1M big'
        cmp holed m/big; cmp whole m/copy; cmp whole m/.granta/snap/s/big
        cp m/.granta/snap/s/big m/old; cmp whole m/old
        cp m/copy m/special/f; fallocate -p -o 100 -l 1M m/special/f; sync m; cmp holed m/special/f
        granta class copy immutable; if fallocate -p -l 1M m/copy 2>/dev/null; then false; fi
        cmp whole m/copy",
    );
    drop(mount);
    server.stop_and_check();
}
