//! Our encoding of 9P2000.L against that of rs9p, an independent implementation.

use granta_wire::*;
use rs9p::{FCall, Msg, serialize};

const QID: QId = QId { typ: QIdType::DIR, version: 0x0102_0304, path: 0x0506_0708_090a_0b0c };
const LOCK: Lock<'static> = Lock { start: 11, length: 12, proc_id: 13, client_id: b"host" };

fn theirs(body: FCall) -> Vec<u8> {
    let mut bytes = Vec::new();
    serialize::write_msg(&mut bytes, &Msg { tag: 0x1234, body }).unwrap();
    [&(bytes.len() as u32 + 4).to_le_bytes()[..], &bytes].concat()
}

fn time(sec: u64) -> Time {
    Time { sec, nsec: sec + 100 }
}

fn getlock() -> rs9p::Getlock {
    rs9p::Getlock {
        typ: rs9p::LockType::WRLOCK,
        start: 11,
        length: 12,
        proc_id: 13,
        client_id: "host".into(),
    }
}

#[test]
#[rustfmt::skip]
fn every_request_agrees() {
    let (a, b, name, other) = (Fid(1), Fid(2), &b"name"[..], &b"other"[..]);
    let (n, o) = (|| "name".to_owned(), || "other".to_owned());
    let attr = SetAttr { mode: 3, uid: 4, gid: 5, size: 6, atime: time(7), mtime: time(8) };
    let flock = rs9p::Flock { typ: rs9p::LockType::WRLOCK, flags: rs9p::LockFlag::BLOCK, start: 11, length: 12, proc_id: 13, client_id: "host".into() };
    let pairs = [
        (Request::Version { msize: 3, version: name }, FCall::TVersion { msize: 3, version: n() }),
        (Request::Auth { afid: a, uname: name, aname: other, n_uname: Some(3) }, FCall::TAuth { afid: 1, uname: n(), aname: o(), n_uname: 3 }),
        (Request::Attach { fid: a, afid: b, uname: name, aname: other, n_uname: Some(3) }, FCall::TAttach { fid: 1, afid: 2, uname: n(), aname: o(), n_uname: 3 }),
        (Request::Flush { oldtag: Tag(3) }, FCall::TFlush { oldtag: 3 }),
        (Request::Walk { fid: a, newfid: b, names: vec![name, other] }, FCall::TWalk { fid: 1, newfid: 2, wnames: vec![n(), o()] }),
        (Request::Read { fid: a, offset: 3, count: 4 }, FCall::TRead { fid: 1, offset: 3, count: 4 }),
        (Request::Write { fid: a, offset: 3, data: Data(name) }, FCall::TWrite { fid: 1, offset: 3, data: rs9p::Data(name.into()) }),
        (Request::Clunk { fid: a }, FCall::TClunk { fid: 1 }),
        (Request::Remove { fid: a }, FCall::TRemove { fid: 1 }),
        (Request::Statfs { fid: a }, FCall::TStatFs { fid: 1 }),
        (Request::Lopen { fid: a, flags: 3 }, FCall::TlOpen { fid: 1, flags: 3 }),
        (Request::Lcreate { fid: a, name, flags: 3, mode: 4, gid: 5 }, FCall::TlCreate { fid: 1, name: n(), flags: 3, mode: 4, gid: 5 }),
        (Request::Symlink { fid: a, name, target: other, gid: 3 }, FCall::TSymlink { fid: 1, name: n(), symtgt: o(), gid: 3 }),
        (Request::Mknod { dfid: a, name, mode: 3, major: 4, minor: 5, gid: 6 }, FCall::TMkNod { dfid: 1, name: n(), mode: 3, major: 4, minor: 5, gid: 6 }),
        (Request::Rename { fid: a, dfid: b, name }, FCall::TRename { fid: 1, dfid: 2, name: n() }),
        (Request::Readlink { fid: a }, FCall::TReadLink { fid: 1 }),
        (Request::Getattr { fid: a, mask: GetAttrMask::BASIC }, FCall::TGetAttr { fid: 1, req_mask: GetAttrMask::BASIC }),
        (Request::Setattr { fid: a, valid: SetAttrMask::SIZE, attr }, FCall::TSetAttr { fid: 1, valid: SetAttrMask::SIZE, stat: attr }),
        (Request::Xattrwalk { fid: a, newfid: b, name }, FCall::TxAttrWalk { fid: 1, newfid: 2, name: n() }),
        (Request::Xattrcreate { fid: a, name, size: 3, flags: 4 }, FCall::TxAttrCreate { fid: 1, name: n(), attr_size: 3, flags: 4 }),
        (Request::Readdir { fid: a, offset: 3, count: 4 }, FCall::TReadDir { fid: 1, offset: 3, count: 4 }),
        // rs9p lacks the datasync field that v9fs sends.
        (Request::Fsync { fid: a, datasync: None }, FCall::TFSync { fid: 1 }),
        (Request::Lock { fid: a, kind: lock::WRITE, flags: lock::FLAG_BLOCK, lock: LOCK }, FCall::TLock { fid: 1, flock }),
        (Request::Getlock { fid: a, kind: lock::WRITE, lock: LOCK }, FCall::TGetLock { fid: 1, flock: getlock() }),
        (Request::Link { dfid: a, fid: b, name }, FCall::TLink { dfid: 1, fid: 2, name: n() }),
        (Request::Mkdir { dfid: a, name, mode: 3, gid: 4 }, FCall::TMkDir { dfid: 1, name: n(), mode: 3, gid: 4 }),
        (Request::Renameat { old_dfid: a, old_name: name, new_dfid: b, new_name: other }, FCall::TRenameAt { olddirfid: 1, oldname: n(), newdirfid: 2, newname: o() }),
        (Request::Unlinkat { dfid: a, name, flags: 3 }, FCall::TUnlinkAt { dirfd: 1, name: n(), flags: 3 }),
    ];
    assert_eq!(pairs.len() + 4 + 7, Request::KINDS.len(), "all but the plain dialect's four, and our own");
    for (ours, other) in pairs {
        let (mut bytes, expected) = (Vec::new(), theirs(other));
        ours.encode(Tag(0x1234), &mut bytes);
        assert_eq!(bytes, expected, "{ours:?}");
        assert_eq!(Request::decode(&expected), Ok((Tag(0x1234), ours)));
    }
}

#[test]
#[rustfmt::skip]
fn every_reply_agrees() {
    let stat = Stat { mode: 1, uid: 2, gid: 3, nlink: 4, rdev: 5, size: 6, blksize: 7, blocks: 8, atime: time(9), mtime: time(10), ctime: time(11) };
    let statfs = StatFs { typ: 1, bsize: 2, blocks: 3, bfree: 4, bavail: 5, files: 6, ffree: 7, fsid: 8, namelen: 9 };
    let (qid, valid, mut entry) = (QID, GetAttrMask::BASIC, Vec::new());
    DirEntry { qid, offset: 3, kind: 4, name: b"name" }.put(&mut entry);
    let entries = rs9p::DirEntryData::with(vec![rs9p::DirEntry { qid, offset: 3, typ: 4, name: "name".into() }]);
    let pairs = [
        (Reply::Version { msize: 3, version: b"v" }, FCall::RVersion { msize: 3, version: "v".into() }),
        (Reply::Attach { qid }, FCall::RAttach { qid }),
        (Reply::Flush {}, FCall::RFlush),
        (Reply::Walk { qids: vec![qid; 2] }, FCall::RWalk { wqids: vec![qid; 2] }),
        (Reply::Read { data: Data(b"data") }, FCall::RRead { data: rs9p::Data(b"data".into()) }),
        (Reply::Write { count: 3 }, FCall::RWrite { count: 3 }),
        (Reply::Clunk {}, FCall::RClunk),
        (Reply::Remove {}, FCall::RRemove),
        (Reply::Lerror { ecode: 3 }, FCall::RlError { ecode: 3 }),
        (Reply::Statfs { statfs }, FCall::RStatFs { statfs }),
        (Reply::Lopen { qid, iounit: 3 }, FCall::RlOpen { qid, iounit: 3 }),
        (Reply::Lcreate { qid, iounit: 3 }, FCall::RlCreate { qid, iounit: 3 }),
        (Reply::Symlink { qid }, FCall::RSymlink { qid }),
        (Reply::Mknod { qid }, FCall::RMkNod { qid }),
        (Reply::Rename {}, FCall::RRename),
        (Reply::Readlink { target: b"t" }, FCall::RReadLink { target: "t".into() }),
        (Reply::Getattr { valid, qid, stat, btime: Time { sec: 0, nsec: 0 }, generation: 0, data_version: 0 }, FCall::RGetAttr { valid, qid, stat }),
        (Reply::Setattr {}, FCall::RSetAttr),
        (Reply::Xattrwalk { size: 3 }, FCall::RxAttrWalk { size: 3 }),
        (Reply::Xattrcreate {}, FCall::RxAttrCreate),
        (Reply::Readdir { data: Data(&entry) }, FCall::RReadDir { data: entries }),
        (Reply::Fsync {}, FCall::RFSync),
        (Reply::Lock { status: lock::BLOCKED }, FCall::RLock { status: rs9p::LockStatus::BLOCKED }),
        (Reply::Getlock { kind: lock::WRITE, lock: LOCK }, FCall::RGetLock { flock: getlock() }),
        (Reply::Link {}, FCall::RLink),
        (Reply::Mkdir { qid }, FCall::RMkDir { qid }),
        (Reply::Renameat {}, FCall::RRenameAt),
        (Reply::Unlinkat {}, FCall::RUnlinkAt),
    ];
    assert_eq!(pairs.len() + 5 + 7, Reply::KINDS.len(), "all but the plain dialect's five, and our own");
    for (ours, other) in pairs {
        let (mut bytes, expected) = (Vec::new(), theirs(other));
        ours.encode(Tag(0x1234), &mut bytes);
        assert_eq!(bytes, expected, "{ours:?}");
        assert_eq!(Reply::decode(&expected), Ok((Tag(0x1234), ours)));
    }
}
