//! Puts the routes together and serves them.

use std::{io, net::SocketAddr, sync::Arc};

use axum::{Router, middleware::from_fn_with_state};
use http::StatusCode;
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tower::BoxError;
use tower_weir::{DrainLayer, TrustedProxies};

use crate::{
    admin,
    answer::Answer,
    buy, buyer, compare,
    flags::SaleFlags,
    overload, page, rush,
    sale::Sale,
    stats::{self, Stats},
    stop::{self, Stop},
};

/// A crowd connects all at once. The system lowers this to its own maximum.
const BACKLOG: u32 = 16_384;

pub async fn run(flags: SaleFlags) -> Result<(), BoxError> {
    let proxies = TrustedProxies::new("x-forwarded-for", &flags.trusted_proxy)
        .map_err(|error| format!("--trusted-proxy: {error}"))?;
    let admin = flags.admin_token.as_deref().map(admin::routes).transpose()?;
    // Before the sale opens, so that a node that cannot listen stocks nothing in Redis.
    let listener = listen(&flags.listen).await.map_err(|error| {
        format!("cannot listen on {}: {error}; choose another address with --listen", flags.listen)
    })?;
    let sale = Arc::new(Sale::open(&flags).await?);
    let stats = Stats::start(sale.clone(), admin.is_some())?;
    let stop = Stop::on_signal()?;

    let shop = buy::routes(sale.clone(), proxies.clone(), flags.checkout_wait())
        .route_layer(from_fn_with_state(stop.clone(), stop::cut_short))
        .route_layer(from_fn_with_state(stats.clone(), stats::count));
    let app = Router::new()
        .merge(rush::from_page::routes(shop.clone()))
        .merge(shop)
        .merge(buyer::routes(sale.clone(), proxies))
        .merge(admin.unwrap_or_default().with_state(sale.clone()))
        .merge(stats::routes(stats))
        .merge(compare::routes())
        .merge(overload::routes())
        .merge(page::routes())
        .fallback(async || Answer::new(StatusCode::NOT_FOUND, "not_found", "No such route."))
        // Or a refused request with a large body would be a 502 behind a proxy.
        .layer(DrainLayer::new());

    println!("listening on http://{}", listener.local_addr()?);
    let server = axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>());
    let server = server.with_graceful_shutdown(stop.requested());
    stop.run(server.into_future(), sale.close()).await;
    Ok(())
}

async fn listen(address: &str) -> io::Result<TcpListener> {
    let address = lookup_host(address).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    // Lets a restart have the port at once. On Windows it would let two servers share it.
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}
