//! The page's own files, which are built into the program. They hold no data.

use axum::{
    extract::Path,
    http::{StatusCode, header},
    response::{Html, IntoResponse},
};

macro_rules! embed {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("page/", $name)))),*]
    };
}

const FILES: &[(&str, &str)] = embed![
    "base.css",
    "files/details.js",
    "files/files.css",
    "files/list.js",
    "files/restoring.js",
    "files/rows.js",
    "files/timeline.js",
    "files/view.js",
    "forks/diff.js",
    "forks/forks.css",
    "forks/review.js",
    "forks/view.js",
    "logo.svg",
    "main.js",
    "server/activity.js",
    "server/drawing.js",
    "server/graph.js",
    "server/server.css",
    "server/space.js",
    "shared/api.js",
    "shared/dialogs.js",
    "shared/dom.js",
    "shared/format.js",
    "shared/icons.js",
    "shared/live.js",
    "shared/names.js",
    "shared/route.js",
    "shared/widgets.js",
];

pub(super) async fn index() -> Html<&'static str> {
    Html(include_str!("page/index.html"))
}

pub(super) async fn file(Path(name): Path<String>) -> Result<impl IntoResponse, StatusCode> {
    let (_, text) = FILES.iter().find(|(own, _)| *own == name).ok_or(StatusCode::NOT_FOUND)?;
    let kind = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Ok(([(header::CONTENT_TYPE, kind)], *text))
}
