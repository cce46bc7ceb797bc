//! The responses that a layer gives itself: refusals, and set-up mistakes.

use std::sync::Arc;

use bytes::Bytes;
use http::{
    HeaderValue, Response, StatusCode,
    header::{CONTENT_TYPE, RETRY_AFTER},
};
use http_body::Body;
use tower::BoxError;

use super::{
    body::OwnBody,
    grpc::{self, Code},
    head::{Head, Mistake},
    numbers::number,
};
use crate::{
    clock::whole_seconds,
    key::Key,
    name::escaped,
    refusal::{LimitKind, Reason, Refusal},
    sync::Once,
};

/// Boxed, so that the future of an admitted request is small.
pub(super) type Answer = Box<Response<OwnBody>>;

type Custom = dyn Fn(&Refusal, &mut Head) -> Response<OwnBody> + Send + Sync;
type Inspector = dyn Fn(&Refusal, &Key, &mut Head) + Send + Sync;

#[derive(Clone, Default)]
pub(super) struct Responder {
    pub(super) status: Option<StatusCode>,
    pub(super) inspector: Option<Arc<Inspector>>,
    custom: Option<Arc<Custom>>,
    mistake: Arc<Once>,
}

impl Responder {
    pub(super) fn set_custom<B>(
        &mut self,
        respond: impl Fn(&Refusal, &mut Head) -> Response<B> + Send + Sync + 'static,
    ) where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
    {
        self.custom =
            Some(Arc::new(move |refusal, head| respond(refusal, head).map(OwnBody::custom)));
    }

    pub(super) fn refuse(&self, refusal: &Refusal, key: &Key, head: &mut Head) -> Answer {
        if let Some(inspect) = &self.inspector {
            inspect(refusal, key, head);
        }
        let status = status_of(refusal, self.status);
        let custom = self.custom.as_ref().map(|custom| custom(refusal, head));
        let mut response = match (custom, grpc::content_type(head)) {
            (Some(response), None) => response,
            (Some(response), _) if response.headers().contains_key(grpc::STATUS) => response,
            // A page means nothing to a gRPC client.
            (_, Some(content_type)) => {
                let is_unavailable = status == StatusCode::SERVICE_UNAVAILABLE;
                let code = if is_unavailable { Code::Unavailable } else { Code::ResourceExhausted };
                grpc::response(content_type, code, &refusal.to_string(), refusal.retry_after())
            }
            (None, None) => problem(status, refusal.reason().describe(), Some(refusal.limiter())),
        };
        add_retry_after(&mut response, refusal);
        response.extensions_mut().insert(refusal.clone());
        Box::new(response)
    }

    #[cold]
    pub(super) fn report(&self, mistake: Mistake, head: &Head) -> Answer {
        if self.mistake.is_first() {
            tracing::error!(target: "tower_weir", "{}", mistake.fix());
        }
        Box::new(match grpc::content_type(head) {
            Some(content_type) => grpc::response(content_type, Code::Internal, mistake.fix(), None),
            None => problem(StatusCode::INTERNAL_SERVER_ERROR, mistake.fix(), None),
        })
    }
}

#[cfg(feature = "axum")]
impl axum::response::IntoResponse for Refusal {
    fn into_response(self) -> axum::response::Response {
        use axum::body::Body;

        let mut response =
            problem(status_of(&self, None), self.reason().describe(), Some(self.limiter()));
        add_retry_after(&mut response, &self);
        response.extensions_mut().insert(self);
        response.map(|body| Body::new(super::body::ResponseBody::<Body>::own(body)))
    }
}

fn status_of(refusal: &Refusal, chosen: Option<StatusCode>) -> StatusCode {
    match (refusal.reason(), chosen, refusal.kind) {
        (Reason::Unavailable, ..) | (_, None, LimitKind::Concurrency) => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        (_, None, LimitKind::Rate) => StatusCode::TOO_MANY_REQUESTS,
        (_, Some(chosen), _) => chosen,
    }
}

#[inline]
fn add_retry_after(response: &mut Response<OwnBody>, refusal: &Refusal) {
    if let Some(wait) = refusal.retry_after() {
        let entry = response.headers_mut().entry(RETRY_AFTER);
        entry.or_insert_with(|| number(whole_seconds(wait).max(1)));
    }
}

/// RFC 9457. With no `type`, the title is the status's own phrase.
fn problem(status: StatusCode, detail: &str, limiter: Option<&str>) -> Response<OwnBody> {
    let (limit_label, limit) =
        limiter.map_or(("", "".into()), |name| (r#"","limit":""#, escaped(name)));
    let title = status.canonical_reason().unwrap_or("Refused");
    let pieces = [
        r#"{"title":""#,
        title,
        r#"","status":"#,
        status.as_str(),
        r#","detail":""#,
        detail,
        limit_label,
        &limit,
        "\"}",
    ];
    let mut response = Response::new(OwnBody::Whole(pieces.concat().into()));
    *response.status_mut() = status;
    response
        .headers_mut()
        .insert(CONTENT_TYPE, const { HeaderValue::from_static("application/problem+json") });
    response
}
