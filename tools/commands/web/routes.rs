//! Every URL. `page/shared/answers.d.ts` has the types of the answers, as the page sees them.
//!
//! Invariants: only a POST changes the store, and only the page's own files need no token.

use super::{
    assets, content, files, forks, graph,
    guard::{self, Token},
    history, server,
};
use crate::session::reconnecting::Reconnecting;
use axum::{
    Router,
    middleware::{from_fn, from_fn_with_state},
    routing::{get, post},
};
use std::sync::Arc;

pub(super) fn router(link: Reconnecting, token: Token) -> Router {
    Router::new()
        .route("/", get(assets::index))
        .route("/api/list", get(files::list))
        // This only reads, but its names may not fit in a URL.
        .route("/api/attributes", post(files::attributes))
        .route("/api/preview", get(content::preview))
        .route("/api/download", get(content::download))
        .route("/api/timeline", get(history::timeline))
        .route("/api/deleted", get(history::deleted))
        .route("/api/versions", get(history::versions))
        .route("/api/undelete", post(history::undelete))
        .route("/api/restore", post(history::restore))
        .route("/api/forks", get(forks::list))
        .route("/api/diff", get(forks::diff))
        .route("/api/conflicts", get(forks::conflicts))
        .route("/api/merge", post(forks::merge))
        .route("/api/discard", post(forks::discard))
        .route("/api/graph", get(graph::graph))
        .route("/api/session", get(server::session))
        .route("/api/health", get(server::health))
        .route("/api/activity", get(server::activity))
        .route("/api/grants", get(server::grants))
        .route("/api/quota", get(server::quota))
        .route("/api/usage", get(server::usage))
        .route("/api/map", get(server::map))
        .layer(from_fn_with_state(token, guard::require_token))
        .route("/page/{*name}", get(assets::file))
        .layer(from_fn(guard::protect))
        .with_state(Arc::new(link))
}
