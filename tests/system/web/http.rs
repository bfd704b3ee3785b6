//! An HTTP client that sends exactly the headers that it is given, which a usual one will not.

use std::{
    collections::HashMap,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    time::Duration,
};

pub(super) struct Reply {
    pub status: u16,
    /// Their names are in lower case.
    pub headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

impl Reply {
    pub(super) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(super) fn json(&self) -> serde_json::Value {
        assert_eq!(self.status, 200, "{}", self.text());
        serde_json::from_slice(&self.body).unwrap()
    }
}

/// Sends a request, such as `GET /`, and leaves its reply unread.
pub(super) fn start(address: &str, request: &str, headers: &[&str], json: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(300))).unwrap();
    let headers = String::from_iter(headers.iter().map(|header| format!("{header}\r\n")));
    let about_body = format!("Content-Type: application/json\r\nContent-Length: {}", json.len());
    let text = format!("{request} HTTP/1.1\r\n{headers}{about_body}\r\n\r\n{json}");
    stream.write_all(text.as_bytes()).unwrap();
    stream
}

pub(super) fn send(address: &str, request: &str, headers: &[&str], json: &str) -> Reply {
    let mut stream = BufReader::new(start(address, request, headers, json));
    let mut lines = (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty());
    let status = lines.next().unwrap()[9..12].parse().unwrap();
    let headers = HashMap::<String, String>::from_iter(lines.map(|line| {
        let (name, value) = line.split_once(':').unwrap();
        (name.to_lowercase(), value.trim().into())
    }));
    let mut body = vec![0; headers["content-length"].parse().unwrap()];
    stream.read_exact(&mut body).unwrap();
    Reply { status, headers, body }
}
