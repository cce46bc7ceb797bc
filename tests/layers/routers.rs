//! Where a layer may sit on a router, and what a mistake in that gives.

use std::{fmt::Debug, net::SocketAddr, thread, time::Duration};

use axum::{
    Router,
    extract::connect_info::MockConnectInfo,
    routing::{get, post},
};
use tower::Layer;
use tower_weir::{
    Charges, ConcurrencyLayer, ConcurrencyLimiter, MissingKey, OnFailure, Rate, RateLimitLayer,
    RateLimiter, Rule, TrustedProxies,
};

use crate::support::{Log, app, from_user, ms, send, statuses, to};

const _SHARED_BETWEEN_THREADS: () = {
    const fn check<T: Send + Sync + Debug + 'static>() {}
    check::<(RateLimitLayer, ConcurrencyLayer, Rule, TrustedProxies, Charges)>();
};

fn one_a_day_by_sku() -> RateLimitLayer {
    RateLimitLayer::new(Rate::per_day(1), |req| req.path_param("sku"))
}

#[tokio::test(start_paused = true)]
async fn each_request_counts_in_its_routes_budget_and_in_the_routers() {
    let login = RateLimitLayer::new(Rate::per_minute(5), |req| req.client_ip());
    let search = RateLimitLayer::new(Rate::per_second(100), |req| req.client_ip());
    let app = Router::new()
        .route("/", get(async || "home"))
        .route("/login", post(async || "welcome").layer(login))
        .route("/search", get(async || "results").layer(search))
        .layer(RateLimitLayer::new(Rate::per_hour(110), |req| req.client_ip()))
        .layer(MockConnectInfo(SocketAddr::from(([192, 0, 2, 1], 1))));

    // The router's layer is outside, so it also counts what a route's layer then refuses.
    for (method, path, passing) in [("POST", "/login", 5), ("GET", "/search", 100), ("GET", "/", 3)]
    {
        let seen = statuses(&app, (0..=passing).map(|_| to(path).method(method))).await;
        assert_eq!(seen, [vec![200; passing], vec![429]].concat(), "{path}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_flash_sale_limits_users_products_and_checkouts() {
    let per_user = RateLimiter::new("user", Rate::per_minute(6));
    let per_sku = RateLimiter::builder("sku", Rate::per_second(1).burst(2))
        .on_failure(OnFailure::Local)
        .build();
    let checkouts = ConcurrencyLimiter::builder("checkout", 1).build();
    let buy = post(async || tokio::time::sleep(ms(300)).await)
        .route_layer(ConcurrencyLayer::global(checkouts).wait_up_to(Duration::from_secs(2)))
        .route_layer(RateLimitLayer::all([
            Rule::new(per_user.clone(), |req| req.header("user-id")),
            Rule::new(per_sku.clone(), |req| req.path_param("sku")),
        ]));
    let app = Router::new().route("/seckill/{sku}", buy);

    let buy = |user| send(&app, from_user(user).method("POST").uri("/seckill/42"));
    let (first, second, third) = tokio::join!(buy("alice"), buy("bob"), buy("carol"));
    let outcomes = [first, second, third].map(|answer| (answer.status, answer.took));
    assert_eq!(outcomes, [(200, ms(300)), (200, ms(600)), (429, ms(0))]);
    assert_eq!(per_user.peek("alice").await.unwrap().remaining(), 5);
    assert_eq!(per_sku.peek(42).await.unwrap().remaining(), 0);
}

#[tokio::test]
async fn spellings_of_a_path_parameter_are_one_key_on_a_nested_router_too() {
    let shop = || Router::new().route("/sku/{sku}", get(async || "ok"));
    for (prefix, app) in [
        ("", shop().layer(one_a_day_by_sku())),
        ("", shop().route_layer(one_a_day_by_sku())),
        ("/shop", Router::new().nest("/shop", shop().layer(one_a_day_by_sku()))),
        ("/shop", Router::new().nest("/shop", shop()).layer(one_a_day_by_sku())),
        ("/eu", Router::new().nest_service("/{region}", shop().layer(one_a_day_by_sku()))),
    ] {
        let requests = ["a", "%61", "b"].map(|sku| to(&format!("{prefix}/sku/{sku}")));
        assert_eq!(statuses(&app, requests).await, [200, 429, 200], "{prefix}");
    }
}

#[tokio::test]
async fn a_route_without_the_parameter_and_an_unknown_url_are_outside_the_rule() {
    let rules = [
        Rule::new(Rate::per_day(1), |req| req.path_param("sku")),
        Rule::new(Rate::per_day(1), |req| req.path_param("sku")).on_missing_key(MissingKey::Refuse),
        Rule::new(Rate::per_day(1), |req| req.path_param("sku").zip(req.route())),
    ];
    for rule in rules {
        let app = Router::new()
            .route("/", get(async || "home"))
            .route("/users/{id}", get(async || "user"))
            .route("/sku/{sku}", get(async || "product"))
            .layer(RateLimitLayer::all([rule]));
        for (path, expected) in
            [("/", 200), ("/users/7", 200), ("/nowhere", 404), ("*", 404), ("/sku/", 404)]
        {
            assert_eq!(statuses(&app, [to(path), to(path)]).await, [expected; 2], "{path}");
        }
        assert_eq!(statuses(&app, [to("/sku/1"), to("/sku/1")]).await, [200, 429]);
    }
}

#[tokio::test]
async fn a_path_parameter_that_cannot_be_read_does_not_get_past_the_limit() {
    let by_number =
        RateLimitLayer::new(Rate::per_day(1), |req| req.path_param("sku")?.parse::<u64>());
    let app = Router::new().route("/sku/{sku}", get(async || "ok")).layer(by_number);
    assert_eq!(statuses(&app, ["/sku/x", "/sku/y", "/sku/%FF"].map(to)).await, [200, 429, 429]);
}

#[tokio::test]
async fn a_missing_client_address_is_a_500_and_one_log_line_that_name_the_fix() {
    let by_address = || Rule::new(Rate::per_day(9), |req| req.client_ip());
    let log = Log::start();
    for app in [
        app(RateLimitLayer::all([by_address()])),
        app(RateLimitLayer::all([by_address().on_missing_key(MissingKey::Refuse)])),
        app(RateLimitLayer::all([Rule::global(Rate::per_day(1)), by_address()])),
        app(ConcurrencyLayer::new(1, |req| req.client_ip()).on_missing_key(MissingKey::Pass)),
    ] {
        assert_eq!(send(&app, to("/")).await.status, 500);
        let answer = send(&app, to("/")).await;
        let fix = answer.json()["detail"].as_str().unwrap().to_owned();
        assert!(answer.status == 500 && fix.contains("into_make_service_with_connect_info"));
        assert_eq!(log.take(), [format!("ERROR {fix}")]);
    }
}

#[tokio::test]
async fn asking_for_the_route_from_outside_the_router_is_a_500_that_names_the_fix() {
    for layer in [one_a_day_by_sku(), RateLimitLayer::new(Rate::per_day(1), |req| req.route())] {
        let around = layer.layer(Router::<()>::new().route("/sku/{sku}", get(async || "ok")));
        let answer = send(&around, to("/sku/1")).await;
        assert!(answer.status == 500 && answer.body.contains("Router::layer"), "{answer:?}");
    }
}

#[test]
fn a_layer_built_with_no_runtime_is_shared_by_two_runtimes() {
    let total = RateLimitLayer::global(Rate::per_day(7));
    let paced = RateLimitLayer::global(Rate::per_second(500).burst(1)).wait();
    let app = app(ConcurrencyLayer::global(1).wait()).layer(paced).layer(total);
    let in_a_runtime = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(statuses(&app, ["/"; 5].map(to)))
    };
    let mut seen = thread::scope(|scope| {
        [(); 2].map(|()| scope.spawn(in_a_runtime)).map(|thread| thread.join().unwrap()).concat()
    });
    seen.sort_unstable();
    assert_eq!(seen, [vec![200; 7], vec![429; 3]].concat());
}

#[tokio::test]
async fn a_key_closure_that_panics_fails_its_own_request_and_charges_nothing() {
    let touchy = |req: &mut tower_weir::Head| Some(req.header("user-id").expect("a user"));
    for app in [
        app(RateLimitLayer::new(Rate::per_day(1), touchy)),
        app(RateLimitLayer::all([
            Rule::global(Rate::per_day(1)),
            Rule::new(Rate::per_day(1), touchy),
        ])),
        app(ConcurrencyLayer::new(1, touchy)),
    ] {
        assert!(tokio::spawn(send(&app, to("/"))).await.unwrap_err().is_panic());
        assert_eq!(send(&app, from_user("alice")).await.status, 200);
    }
}
