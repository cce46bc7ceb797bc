//! Refusals as a tonic client sees them, from a tonic server on loopback.

use std::time::Duration;

use axum::{Router, body::Body, http::Request, response::IntoResponse, routing::post};
use http::StatusCode;
use tokio::time::timeout;
use tonic::{
    Code, Status,
    transport::{
        Endpoint, Server,
        server::{TcpConnectInfo, TcpIncoming},
    },
};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::{ServiceExt, util::MapRequestLayer};
use tower_weir::{
    ConcurrencyLayer, ConcurrencyLimiter, DrainLayer, Head, Key, LocalBackend, ManualClock,
    MissingKey, QuotaHeaders, Rate, RateLimitLayer, RateLimiter, Rule, config::Limits,
};

type Client = HealthClient<tonic::transport::Channel>;

async fn serve(rate: RateLimitLayer, concurrency: ConcurrencyLayer) -> Client {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let (reporter, health) = tonic_health::server::health_reporter();
    let server = Server::builder()
        .layer(DrainLayer::new())
        .layer(rate)
        .layer(concurrency)
        .add_service(health);
    tokio::spawn(async move {
        let _keeps_streams_open = reporter;
        server.serve_with_incoming(incoming).await
    });
    HealthClient::new(Endpoint::new(url).unwrap().connect().await.unwrap())
}

async fn check(client: &mut Client) -> Result<(), Status> {
    client.check(HealthCheckRequest::default()).await.map(drop)
}

async fn first_refusal(rate: RateLimitLayer) -> Status {
    let mut client = serve(rate, ConcurrencyLayer::global(9)).await;
    check(&mut client).await.and(check(&mut client).await).unwrap_err()
}

fn pushback(status: &Status) -> &str {
    status.metadata().get("grpc-retry-pushback-ms").unwrap().to_str().unwrap()
}

/// On a clock that stands still.
fn limiter(name: &str, rate: Rate) -> RateLimiter {
    let backend = LocalBackend::builder().clock(ManualClock::new()).build();
    RateLimiter::builder(name, rate.burst(1)).backend(backend).build()
}

#[tokio::test]
async fn a_call_over_its_quota_is_resource_exhausted_with_the_wait_rounded_up() {
    let peer = |req: &mut Head| Some(req.extensions.get::<TcpConnectInfo>()?.remote_addr()?.ip());
    let name = "100% \"sure\"";
    let status = first_refusal(RateLimitLayer::new(limiter(name, Rate::per_second(3)), peer)).await;
    assert_eq!((status.code(), pushback(&status)), (Code::ResourceExhausted, "334"));
    assert!(status.message().contains(&format!("{name:?}")), "{status:?}");
}

#[tokio::test]
async fn the_pushback_fits_32_bits_and_is_negative_where_waiting_cannot_help() {
    let longest = Rate::new(1, tower_weir::Quota::MAX_PERIOD);
    for (rate, expected) in [(longest, "2147483647"), (Rate::per_second(0), "-1")] {
        let status = first_refusal(RateLimitLayer::global(limiter("api", rate))).await;
        assert_eq!((status.code(), pushback(&status)), (Code::ResourceExhausted, expected));
    }
}

#[tokio::test]
async fn a_spent_limit_further_out_puts_off_retry_after_and_the_pushback_alike() {
    let slots = ConcurrencyLimiter::new("streams", 1);
    let _taken = slots.acquire(Key::SHARED).await.unwrap();
    for (inner, gap, expected) in [
        (ConcurrencyLayer::global(&slots), 30_000, [Some("30"), Some("30000")]),
        (ConcurrencyLayer::global(&slots), 1_500, [Some("2"), Some("1500")]),
        (ConcurrencyLayer::global(&slots), 200, [Some("1"), Some("1000")]),
        (ConcurrencyLayer::global(0), 30_000, [None, Some("-1")]),
    ] {
        let outer =
            RateLimitLayer::global(limiter("api", Rate::new(1, Duration::from_millis(gap))));
        let mut client = serve(outer.quota_headers(QuotaHeaders::Draft12), inner).await;
        let status = check(&mut client).await.unwrap_err();
        let retry_after = status.metadata().get("retry-after").map(|value| value.to_str().unwrap());
        assert_eq!([retry_after, Some(pushback(&status))], expected);
    }
}

#[tokio::test]
async fn a_mistake_in_set_up_names_a_fix_that_works_with_tonic() {
    type Find = fn(&mut Head) -> Option<Key>;
    let by_peer: Find =
        |req| Some(req.extensions.get::<TcpConnectInfo>()?.remote_addr()?.ip().into());
    let cases: [(Find, _, Find); 2] = [
        (|req| req.client_ip(), "TcpConnectInfo", by_peer),
        (Head::route, "path()", |req| req.path()),
    ];
    for (mistaken, advice, fixed) in cases {
        let layer = |find| {
            let rule = Rule::new(Rate::per_day(1), find).on_missing_key(MissingKey::Pass);
            RateLimitLayer::all([rule])
        };
        let status = first_refusal(layer(mistaken)).await;
        let for_tonic = status.message().split_once("with tonic").unwrap().1;
        assert!(status.code() == Code::Internal && for_tonic.contains(advice), "{status:?}");
        assert_eq!(first_refusal(layer(fixed)).await.code(), Code::ResourceExhausted);
    }
}

#[tokio::test]
async fn an_open_stream_holds_its_slot_and_a_call_that_finds_none_is_unavailable() {
    let slots = ConcurrencyLimiter::new("streams", 1);
    let loose = RateLimitLayer::global(Rate::per_second(1_000));
    let mut client = serve(loose, ConcurrencyLayer::global(&slots)).await;
    let mut stream = client.watch(HealthCheckRequest::default()).await.unwrap().into_inner();
    assert!(stream.message().await.unwrap().is_some());

    let status = check(&mut client).await.unwrap_err();
    assert_eq!((status.code(), pushback(&status)), (Code::Unavailable, "1000"));

    drop(stream);
    drop(timeout(Duration::from_secs(60), slots.acquire(Key::SHARED)).await.unwrap());
    check(&mut client).await.unwrap();
}

#[tokio::test]
async fn the_code_follows_the_layers_status_and_an_own_response_only_if_it_is_grpc() {
    let layer = || RateLimitLayer::global(Rate::per_day(1));
    let denied = || Status::permission_denied("upgrade your plan").into_http::<Body>();
    for (layer, code) in [
        (layer().status(StatusCode::SERVICE_UNAVAILABLE), Code::Unavailable),
        (layer().on_refusal(|_, _| "a busy page".into_response()), Code::ResourceExhausted),
        (layer().on_refusal(move |_, _| denied()), Code::PermissionDenied),
        (RateLimitLayer::new(Rate::per_day(1), |req| req.client_ip()), Code::Internal),
    ] {
        assert_eq!(first_refusal(layer).await.code(), code);
    }
}

#[tokio::test]
async fn a_refusal_is_http_200_with_no_body_for_grpc_content_types_only() {
    let closed = RateLimitLayer::global(Rate::per_day(0));
    let app = Router::new().route("/", post(async || ())).layer(closed);
    for (content_type, is_grpc) in [
        ("application/grpc", true),
        ("Application/GRPC+proto", true),
        ("application/grpc-web+proto", true),
        ("application/grpcx", false),
        ("application/json", false),
        ("text/xml", false),
    ] {
        let request = Request::post("/").header("content-type", content_type).body(Body::empty());
        let (head, body) = app.clone().oneshot(request.unwrap()).await.unwrap().into_parts();
        let is_empty = axum::body::HttpBody::is_end_stream(&body);
        let echoes = head.headers["content-type"] == content_type;
        assert_eq!(head.status, if is_grpc { 200 } else { 429 }, "{content_type}");
        assert_eq!([head.headers.contains_key("grpc-status"), is_empty, echoes], [is_grpc; 3]);
    }
}

#[tokio::test]
async fn the_rules_of_a_file_hold_by_method_and_address_and_are_reloaded() {
    let file = |quota| {
        format!(
            "[rule.calls]\npath = '/grpc.health.v1.Health/Check'\nkey = 'ip'\nquota = '{quota}'\n\
             [rule.streams]\npath = '/grpc.health.v1.Health/{{method}}'\nkey = 'param:method'\nslots = 1"
        )
    };
    let limits = Limits::builder().parse(&file("1/day")).unwrap();
    let with_address = MapRequestLayer::new(|mut request: Request<tonic::body::Body>| {
        let peer = request.extensions().get::<TcpConnectInfo>().and_then(|it| it.remote_addr());
        peer.map(|peer| request.extensions_mut().insert(peer));
        request
    });
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}", incoming.local_addr().unwrap());
    let (_keeps_streams_open, health) = tonic_health::server::health_reporter();
    let server = Server::builder().layer(with_address).layer(limits.layer()).add_service(health);
    tokio::spawn(server.serve_with_incoming(incoming));
    let mut client = HealthClient::new(Endpoint::new(url).unwrap().connect().await.unwrap());

    let _stream = client.watch(HealthCheckRequest::default()).await.unwrap();
    let second = client.watch(HealthCheckRequest::default()).await.unwrap_err();
    assert_eq!(second.code(), Code::Unavailable);
    for quota in ["1/day", "2/day"] {
        limits.replace(&file(quota)).unwrap();
        check(&mut client).await.unwrap();
        assert_eq!(check(&mut client).await.unwrap_err().code(), Code::ResourceExhausted);
    }
    let status = limits.rate_limiter("calls").unwrap().status(std::net::Ipv4Addr::LOCALHOST).await;
    assert_eq!(status.unwrap().used(), 2);
}
