//! The HTTP endpoint that serves Prometheus metrics at `/metrics`, and a health check at `/health`.
//!
//! The exporter crate has a listener of its own, but that cannot update gauges when it is scraped.
//! This one can, so gauges are never stale and need no timer.

use anyhow::Context;
use bytes::Bytes;
use http_body_util::Full;
use hyper::{Response, StatusCode, header::CONTENT_TYPE, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use std::{sync::Arc, time::Duration};
use tokio::{net::TcpListener, sync::Semaphore};

const CONNECTIONS_MAX: usize = 32;
/// How often samples are folded into their histograms. The exporter keeps every sample in memory
/// until then, so without this a server that nobody scrapes would keep growing.
const UPKEEP_PERIOD: Duration = Duration::from_secs(2);

/// A problem for `/health` to report, with a short description of it.
#[derive(Clone, Copy)]
pub enum Condition {
    /// The program still does its job, so `/health` answers with status 200.
    Degraded(&'static str),
    /// The program cannot do its job, so `/health` answers with status 503.
    Failed(&'static str),
}

/// A status, a content type and a body.
type Page = (StatusCode, &'static str, String);

fn health(conditions: &[Condition], role: Option<&str>) -> Page {
    let (code, status) = match conditions {
        [] => (StatusCode::OK, "ok"),
        _ if conditions.iter().any(|condition| matches!(condition, Condition::Failed(_))) => {
            (StatusCode::SERVICE_UNAVAILABLE, "failed")
        }
        _ => (StatusCode::OK, "degraded"),
    };
    let problems = Vec::from_iter(
        conditions.iter().map(|(Condition::Degraded(words) | Condition::Failed(words))| words),
    );
    let mut page = serde_json::json!({ "status": status, "problems": problems });
    if let Some(role) = role {
        page["role"] = role.into();
    }
    (code, "application/json", format!("{page}\n"))
}

/// The wrapper keeps [`Endpoint`] unwind safe, which is part of its public interface.
type Role = std::panic::AssertUnwindSafe<Box<dyn Fn() -> Option<&'static str> + Send + Sync>>;

/// A metrics endpoint that has its port, but is not serving yet.
pub struct Endpoint {
    listener: TcpListener,
    handle: PrometheusHandle,
    role: Option<Role>,
}

impl Endpoint {
    /// Listens on `address`, and installs the process's metrics recorder, which can be done only
    /// once. `buckets` are the upper bounds that every histogram uses.
    pub async fn bind(address: &str, buckets: &[f64]) -> anyhow::Result<Self> {
        let listener = TcpListener::bind(address).await;
        let listener = listener.with_context(|| format!("cannot serve metrics on {address}"))?;
        Ok(Self {
            listener,
            handle: PrometheusBuilder::new().set_buckets(buckets)?.install_recorder()?,
            role: None,
        })
    }

    /// The address that it listens on.
    pub fn address(&self) -> Option<std::net::SocketAddr> {
        self.listener.local_addr().ok()
    }

    /// Has `/health` include the field `role`, whenever `role` returns one.
    #[must_use]
    pub fn with_role(
        self,
        role: impl Fn() -> Option<&'static str> + Send + Sync + 'static,
    ) -> Self {
        Self { role: Some(std::panic::AssertUnwindSafe(Box::new(role))), ..self }
    }

    /// Serves in the background until the program ends. `refresh` is called to update gauges before
    /// each scrape, and `conditions` is called to list the problems for each health check.
    pub fn serve(
        self,
        refresh: impl Fn() + Send + Sync + 'static,
        conditions: impl Fn() -> Vec<Condition> + Send + Sync + 'static,
    ) {
        let address = self.address().map(tracing::field::display);
        tracing::info!(metrics = address, "serving");
        let handle = self.handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(UPKEEP_PERIOD).await;
                handle.run_upkeep();
            }
        });
        let page = Arc::new(move |path: &str| match path {
            "/" | "/metrics" => {
                refresh();
                (StatusCode::OK, "text/plain; version=0.0.4", self.handle.render())
            }
            "/health" => health(&conditions(), self.role.as_ref().and_then(|role| role.0())),
            _ => (StatusCode::NOT_FOUND, "text/plain", "try /metrics or /health\n".into()),
        });
        tokio::spawn(accept(self.listener, page));
    }
}

async fn accept(listener: TcpListener, page: Arc<dyn Fn(&str) -> Page + Send + Sync>) {
    let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let page = page.clone();
        let service = service_fn(move |request| {
            let (status, kind, body) = page(request.uri().path());
            let response = Response::builder().status(status).header(CONTENT_TYPE, kind);
            std::future::ready(response.body(Full::new(Bytes::from(body))))
        });
        tokio::spawn(async move {
            // Given a timer, hyper drops a client that sends no request for 30 seconds. Otherwise
            // idle clients could hold every slot.
            let _ = http1::Builder::new()
                .timer(TokioTimer::new())
                .serve_connection(TokioIo::new(stream), service)
                .await;
            drop(slot);
        });
    }
}
