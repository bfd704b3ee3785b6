//! Gives the browser the bytes of a file.
//!
//! Invariant: stored bytes never become a document of the page's origin. A preview is a string in
//! JSON. A download is an attachment, is sandboxed, and has no type but that of an image or of plain
//! bytes. An `<img>` can still show it, and runs no script that an SVG file has.

use super::{
    exchange::{Answer, Failure, Root},
    files::{Attributes, Kind},
    place::Place,
};
use crate::{
    base::text::escape,
    client::{files::read_chunks, path::Found},
};
use anyhow::{Context, anyhow};
use axum::{
    Json,
    body::Body,
    extract::Query,
    http::header,
    response::{IntoResponse, Response},
};
use futures_util::{StreamExt, stream::poll_fn};
use granta_client::Node;
use granta_wire::open_flag;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use serde::Serialize;
use std::time::Duration;
use tokio::sync::mpsc;

const TEXT_BYTES_MAX: usize = 64 << 10;
const IMAGE_BYTES_MAX: u64 = 16 << 20;
/// A download that takes nothing for this long is ended, since its open file cannot be freed.
const STALL_MAX: Duration = Duration::from_secs(120);

fn image_type(name: &[u8]) -> Option<&'static str> {
    Some(match &name.rsplit(|&byte| byte == b'.').next()?.to_ascii_lowercase()[..] {
        b"avif" => "image/avif",
        b"gif" => "image/gif",
        b"jpeg" | b"jpg" => "image/jpeg",
        b"png" => "image/png",
        b"svg" => "image/svg+xml",
        b"webp" => "image/webp",
        _ => return None,
    })
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Content {
    /// `cut` says that the file goes on.
    Text {
        text: String,
        cut: bool,
    },
    /// The page gets it as a download.
    Image,
    Binary,
    Unreadable {
        cause: String,
    },
}

#[derive(Serialize)]
pub(super) struct Preview {
    #[serde(flatten)]
    attributes: Attributes,
    /// Only a regular file has any.
    content: Option<Content>,
}

async fn read_start(file: Found, name: &[u8]) -> granta_client::Result<Content> {
    let (size, file) = (file.attr.stat.size, file.node.open(open_flag::READ).await?);
    if image_type(name).is_some() && size <= IMAGE_BYTES_MAX {
        return Ok(Content::Image);
    }
    let bytes = file.read_fully(0, TEXT_BYTES_MAX).await?;
    if bytes.contains(&0) {
        return Ok(Content::Binary);
    }
    let text = String::from_utf8_lossy(&bytes).into_owned();
    Ok(Content::Text { text, cut: size > TEXT_BYTES_MAX as u64 })
}

pub(super) async fn preview(Root(root): Root, Query(place): Query<Place>) -> Answer<Preview> {
    let (found, path) = (place.find(&root).await?, place.path.to_path());
    let attributes = Attributes::of(&found.node, path.name()).await?;
    let mut content = None;
    if attributes.kind == Kind::File {
        let read = read_start(found, path.name()).await;
        content =
            Some(read.unwrap_or_else(|error| Content::Unreadable { cause: error.to_string() }));
    }
    Ok(Json(Preview { attributes, content }))
}

/// Streams an open file. If that fails or the file shrinks, the body is shorter than its
/// `Content-Length`, and the browser reports a failed download.
fn stream(file: Node, size: u64) -> Body {
    let (sender, mut receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        let mut chunks = std::pin::pin!(read_chunks(&file, size));
        while let Some(chunk) = chunks.next().await
            && sender.send_timeout(chunk.map(|(_, bytes)| bytes), STALL_MAX).await.is_ok()
        {}
    });
    Body::from_stream(poll_fn(move |context| receiver.poll_recv(context)))
}

pub(super) async fn download(
    Root(root): Root,
    Query(place): Query<Place>,
) -> Result<Response, Failure> {
    let (Found { node, attr, .. }, path) = (place.find(&root).await?, place.path.to_path());
    if !attr.file_type().is_file() {
        return Err(anyhow!("{path} is not a regular file; `granta get` copies any kind").into());
    }
    let file = node.open(open_flag::READ).await.with_context(|| path.to_string())?;
    let name = percent_encode(escape(path.name()).as_bytes(), NON_ALPHANUMERIC).to_string();
    let headers = [
        (header::CONTENT_TYPE, image_type(path.name()).unwrap_or("application/octet-stream")),
        (header::CONTENT_DISPOSITION, &format!("attachment; filename*=UTF-8''{name}")),
        (header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'; frame-ancestors 'none'"),
        (header::CONTENT_LENGTH, &attr.stat.size.to_string()),
    ];
    Ok((headers, stream(file, attr.stat.size)).into_response())
}
