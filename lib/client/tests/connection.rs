//! A connection against a scripted server at the other end of an in-memory pipe.

use granta_client::Connection;
use granta_wire::{
    Dialect, Errno, MSIZE_MAX, Tag,
    message::{Reply, Request},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

async fn serve(mut stream: DuplexStream) {
    while let Ok(size) = stream.read_u32_le().await {
        let (mut frame, mut out) = (vec![0; size as usize], Vec::new());
        stream.read_exact(&mut frame[4..]).await.unwrap();
        let (tag, request) = Request::decode(&frame).unwrap();
        assert_eq!(tag == Tag::NONE, matches!(request, Request::Version { .. }));
        let reply = match request {
            Request::Version { msize, version } => Reply::Version { msize, version },
            Request::Resume { key } => Reply::Resume { stamp: key[0].into() },
            _ => Reply::Lerror { ecode: Errno::PROTO.raw_os_error().cast_unsigned() },
        };
        reply.encode(tag, &mut out);
        stream.write_all(&out).await.unwrap();
    }
}

#[tokio::test]
async fn current_and_frozen_messages_share_a_connection() {
    let (client, server) = tokio::io::duplex(4096);
    tokio::spawn(serve(server));
    let connection = Connection::negotiate(client, Dialect::Linux, MSIZE_MAX).await.unwrap();

    let current = connection.request(&Request::Resume { key: [1; 16] });
    let frozen = connection.call(&granta_wire::Request::Resume { key: [2; 16] });
    let refused = connection.request(&Request::End {}).await.unwrap();

    assert_eq!(refused.decode().unwrap_err().errno(), Some(Errno::PROTO));
    assert_eq!(refused.reply().unwrap_err().errno(), Some(Errno::PROTO));
    assert_eq!(frozen.await.unwrap().reply().unwrap(), granta_wire::Reply::Resume { stamp: 2 });
    assert_eq!(current.await.unwrap().decode().unwrap(), Reply::Resume { stamp: 1 });
}
