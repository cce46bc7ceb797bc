//! What a key closure can ask for that the server was not set up to give.

#[derive(Clone, Copy)]
pub(in crate::layer) enum Mistake {
    NoPeerAddress,
    #[cfg(feature = "axum")]
    OutsideRouter,
}

impl Mistake {
    /// Safe inside a JSON string and a header as it stands.
    pub(in crate::layer) fn fix(self) -> &'static str {
        match self {
            Self::NoPeerAddress => {
                "the client's address is unknown; with axum, serve the router with \
                 into_make_service_with_connect_info::<SocketAddr>(), or in tests add a \
                 MockConnectInfo layer outside this one; with tonic, read the address from \
                 TcpConnectInfo in the request's extensions; with hyper, put a SocketAddr there; \
                 behind a proxy on a unix socket, use forwarded_ip with TrustedProxies::by_hops"
            }
            #[cfg(feature = "axum")]
            Self::OutsideRouter => {
                "path parameters and routes are known only inside the router; with axum, add this \
                 layer with Router::layer or route_layer, not around the router; with tonic, use \
                 path(), which names the service and the method"
            }
        }
    }
}
