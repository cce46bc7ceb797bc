//! Slots that a handler keeps beyond its response.

use std::sync::{Arc, Mutex};

use axum::{
    Extension, Router,
    http::StatusCode,
    routing::{any, get},
};
use tower_weir::{ConcurrencyLayer, ConcurrencyLimiter, Key, SharedPermit};

use crate::support::{Log, by_user, from_user, ms, send, statuses, to};

type Kept = Arc<Mutex<Vec<SharedPermit>>>;

/// Its handler keeps two shares, and answers `status`.
fn keeping(kept: &Kept, status: StatusCode) -> Router {
    let kept = Arc::clone(kept);
    let keep = async move |Extension(permit): Extension<SharedPermit>| {
        kept.lock().unwrap().extend([permit.clone(), permit]);
        status
    };
    Router::new().route("/", any(keep))
}

#[tokio::test]
async fn a_slot_is_freed_when_the_response_and_every_share_are_gone() {
    let kept = Kept::default();
    let app = keeping(&kept, StatusCode::OK).layer(ConcurrencyLayer::global(1).expose_permit());
    assert_eq!(send(&app, to("/")).await.status, 200);
    for _ in 0..2 {
        assert_eq!(send(&app, to("/")).await.status, 503);
        drop(kept.lock().unwrap().pop());
    }
    assert_eq!(send(&app, to("/")).await.status, 200);
}

#[tokio::test]
async fn a_handler_that_drops_its_share_leaves_the_slot_to_the_response() {
    let app = crate::permits::routes().layer(ConcurrencyLayer::global(1).expose_permit());
    let open = crate::permits::open(&app, "/endless").await;
    assert_eq!(send(&app, to("/")).await.status, 503);
    drop(open);
    assert_eq!(statuses(&app, ["/"; 2].map(to)).await, [200; 2]);
}

#[tokio::test(start_paused = true)]
async fn one_share_holds_the_slots_of_stacked_layers_also_after_a_wait() {
    let (kept, all) = (Kept::default(), ConcurrencyLimiter::new("all", 2));
    let app = keeping(&kept, StatusCode::OK)
        .layer(ConcurrencyLayer::new(1, by_user).expose_permit())
        .layer(ConcurrencyLayer::global(&all).expose_permit().wait_up_to(ms(100)));
    let users = ["alice", "alice", "bob", "carol"].map(from_user);
    assert_eq!(statuses(&app, users).await, [200, 503, 200, 503]);

    let waiting = tokio::spawn(send(&app, from_user("alice")));
    tokio::time::sleep(ms(50)).await;
    kept.lock().unwrap().drain(..2);
    assert_eq!(waiting.await.unwrap().status, 200);
    assert!(all.try_acquire(Key::SHARED).await.is_err());
}

#[tokio::test]
async fn an_exempt_requests_handler_gets_a_share_that_holds_nothing() {
    let (kept, layer) = (Kept::default(), ConcurrencyLayer::global(1).exempt(|_| true));
    let app = keeping(&kept, StatusCode::OK).layer(layer.expose_permit());
    assert_eq!(statuses(&app, ["/"; 3].map(to)).await, [200; 3]);
}

#[tokio::test]
async fn an_upgrade_or_a_tunnel_that_leaves_its_slot_behind_is_warned_of_once() {
    let log = Log::start();
    for (method, status) in [("GET", StatusCode::SWITCHING_PROTOCOLS), ("CONNECT", StatusCode::OK)]
    {
        let upgrade = async |app: Router| {
            let seen = statuses(&app, ["/"; 3].map(|path| to(path).method(method))).await;
            assert_eq!(seen, [status.as_u16(); 3]);
            log.warnings()
        };
        let careless = || Router::new().route("/", any(async move || status));
        let slots = || ConcurrencyLayer::global(ConcurrencyLimiter::new("sockets", 9));
        for layer in [slots(), slots().expose_permit(), slots().exempt(|_| false)] {
            let [warning] = &upgrade(careless().layer(layer)).await[..] else { panic!("{method}") };
            assert!(warning.contains("expose_permit") && warning.contains("sockets"), "{warning}");
        }
        let careful = keeping(&Kept::default(), status).layer(slots().expose_permit());
        assert_eq!(upgrade(careful).await, [""; 0]);
        assert_eq!(upgrade(careless().layer(slots().exempt(|_| true))).await, [""; 0]);
    }
}

#[tokio::test]
async fn a_request_to_upgrade_that_is_turned_down_is_not_warned_of() {
    let log = Log::start();
    let app = Router::new().route("/", get(async || "ok")).layer(ConcurrencyLayer::global(1));
    let requests = [to("/").header("upgrade", "h2c"), to("/").method("CONNECT")];
    assert_eq!(statuses(&app, requests).await, [200, 405]);
    assert_eq!(log.warnings(), [""; 0]);
}
