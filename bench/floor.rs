//! The floor: a fake 9P server that sends replies of the right size and stores nothing. Its speed
//! shows how much of a workload's time goes to the socket and the client.

use anyhow::Result;
use granta_wire::{
    GetAttrMask, MSIZE_MAX, QId, QIdType, Reply, Request, Stat, Time, begin_data, frame_len,
};
use std::{
    io::{IoSlice, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
};

/// Serves on a free loopback port, which it logs for the parent process to find.
pub(crate) fn serve() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    eprintln!("address={}", listener.local_addr()?);
    for stream in listener.incoming() {
        let stream = stream?;
        thread::spawn(|| answer(stream));
    }
    Ok(())
}

fn answer(mut stream: TcpStream) -> Result<()> {
    stream.set_nodelay(true)?;
    let (mut input, mut end, mut output) = (vec![0; 2 * MSIZE_MAX as usize], 0, Vec::new());
    let data = vec![1; MSIZE_MAX as usize];
    loop {
        match stream.read(&mut input[end..])? {
            0 => return Ok(()),
            len => end += len,
        }
        let mut start = 0;
        while let Some(len) =
            frame_len(&input[start..end], MSIZE_MAX)?.filter(|len| start + len <= end)
        {
            let (tag, request) = Request::decode(&input[start..start + len])?;
            start += len;
            if let Request::Read { count, .. } = request {
                output.extend(begin_data(request.kind(), tag, count));
                let mut slices =
                    &mut [IoSlice::new(&output), IoSlice::new(&data[..count as usize])][..];
                while !slices.is_empty() {
                    let sent = stream.write_vectored(slices)?;
                    IoSlice::advance_slices(&mut slices, sent);
                }
                output.clear();
            } else {
                reply(&request).encode(tag, &mut output);
            }
        }
        if start > 0 {
            input.copy_within(start..end, 0);
            end -= start;
        }
        stream.write_all(&output)?;
        output.clear();
    }
}

/// A reply that the benchmark's client accepts, for any request of the workloads but Tread.
fn reply<'a>(request: &Request<'a>) -> Reply<'a> {
    let (qid, time) = (QId { typ: QIdType::FILE, version: 0, path: 0 }, Time { sec: 0, nsec: 0 });
    match *request {
        Request::Version { msize, version } => Reply::Version { msize, version },
        Request::Attach { .. } => Reply::Attach { qid },
        Request::Walk { ref names, .. } => Reply::Walk { qids: vec![qid; names.len()] },
        Request::Lopen { .. } => Reply::Lopen { qid, iounit: 0 },
        Request::Lcreate { .. } => Reply::Lcreate { qid, iounit: 0 },
        Request::Mkdir { .. } => Reply::Mkdir { qid },
        Request::Write { data, .. } => Reply::Write { count: data.0.len() as u32 },
        Request::Readdir { .. } => Reply::Readdir { data: granta_wire::Data(&[]) },
        Request::Fsync { .. } => Reply::Fsync {},
        Request::Remove { .. } => Reply::Remove {},
        Request::Getattr { .. } => {
            let stat = Stat {
                mode: 0,
                uid: 0,
                gid: 0,
                nlink: 0,
                rdev: 0,
                size: 0,
                blksize: 0,
                blocks: 0,
                atime: time,
                mtime: time,
                ctime: time,
            };
            Reply::Getattr {
                valid: GetAttrMask::BASIC,
                qid,
                stat,
                btime: time,
                generation: 0,
                data_version: 0,
            }
        }
        _ => Reply::Clunk {},
    }
}
