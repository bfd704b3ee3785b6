//! Decides who is answered, and tells the browser what an answer may do.
//!
//! Other users of this machine can connect to the port, and other sites can make the browser do so.
//! The token keeps both out. It travels in each URL and never in a cookie, since a browser sends a
//! host's cookies to all of its ports.

use super::exchange::Failure;
use anyhow::anyhow;
use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use ring::rand::{SystemRandom, generate};
use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};
use subtle::ConstantTimeEq;

/// The headers of every answer, unless its handler has set the same one.
const HEADERS: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
    ("referrer-policy", "no-referrer"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// The secret of one run of the command.
#[derive(Clone)]
pub(super) struct Token(Arc<str>);

impl Token {
    pub(super) fn new() -> anyhow::Result<Self> {
        let random = generate(&SystemRandom::new()).or(Err(anyhow!("cannot get random bytes")))?;
        Ok(Self(format!("{:032x}", u128::from_le_bytes(random.expose())).into()))
    }

    pub(super) fn reveal(&self) -> &str {
        &self.0
    }

    fn is_in(&self, query: &str) -> bool {
        let given = query.split('&').find_map(|pair| pair.strip_prefix("token="));
        given.is_some_and(|given| given.as_bytes().ct_eq(self.0.as_bytes()).into())
    }
}

/// The address that `host` stands for, if it is certain to be loopback. No name is looked up,
/// because any site can make its own name lead to 127.0.0.1.
pub(super) fn loopback(host: &str) -> Option<IpAddr> {
    if host.eq_ignore_ascii_case("localhost") {
        return Some(Ipv4Addr::LOCALHOST.into());
    }
    let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
    bare.parse().ok().filter(IpAddr::is_loopback)
}

/// Refuses a request that is addressed to another host, or comes from another origin's page. Any
/// port is accepted in `Host`, since `ssh -L` may have changed it.
fn check_origin(request: &Request) -> Result<(), Failure> {
    let headers = request.headers();
    let is_local = |host: &&str| {
        !host.contains('@')
            && host.parse::<Authority>().is_ok_and(|host| loopback(host.host()).is_some())
    };
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).filter(is_local);
    let refusal = match host.map(|host| format!("http://{host}")) {
        None => "the page answers only to localhost and to loopback addresses",
        Some(own) if headers.get_all(header::ORIGIN).iter().any(|origin| *origin != own) => {
            "the page does not answer other sites"
        }
        Some(_) => return Ok(()),
    };
    Err(Failure::new(StatusCode::FORBIDDEN, refusal))
}

/// The layer around every route.
pub(super) async fn protect(request: Request, next: Next) -> Response {
    let mut response = match check_origin(&request) {
        // A handler has a task of its own, so that it finishes even if the browser hangs up. One
        // that was dropped during a walk would leave its fid open on the server.
        Ok(()) => tokio::spawn(next.run(request)).await.unwrap_or_else(|error| {
            Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error).into_response()
        }),
        Err(refusal) => refusal.into_response(),
    };
    for (name, value) in HEADERS {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

/// The layer around every route but those of the page's scripts and styles.
pub(super) async fn require_token(
    State(token): State<Token>,
    request: Request,
    next: Next,
) -> Result<Response, Failure> {
    if !token.is_in(request.uri().query().unwrap_or_default()) {
        return Err(Failure::new(
            StatusCode::UNAUTHORIZED,
            "the token is missing or wrong; open the whole address that `granta web` printed, \
             which changes each time that it starts",
        ));
    }
    Ok(next.run(request).await)
}
