//! The tower side of an HTTP layer, which is the same for both.

/// Makes a layer a `Layer`, and declares its service and its future. The layer holds an
/// `Arc<LayerPolicy>`, whose `call` gives an [`Exchange`](super::exchange::Exchange).
macro_rules! layer_service {
    (
        layer $layer:ident passes $pass:ty;
        $(#[$service_doc:meta])* service $service:ident;
        $(#[$doc:meta])* future $name:ident;
    ) => {
        impl<S> tower_layer::Layer<S> for $layer {
            type Service = $service<S>;

            fn layer(&self, inner: S) -> Self::Service {
                $service { inner, policy: std::sync::Arc::clone(&self.0) }
            }
        }

        $(#[$service_doc])*
        #[derive(Clone, Debug)]
        pub struct $service<S> {
            inner: S,
            policy: std::sync::Arc<LayerPolicy>,
        }

        impl<S, B, Inner> tower::Service<http::Request<B>> for $service<S>
        where
            S: tower::Service<http::Request<B>, Response = http::Response<Inner>> + Clone,
        {
            type Response = http::Response<$crate::layer::body::ResponseBody<Inner>>;
            type Error = S::Error;
            type Future = $name<S, B>;

            #[inline]
            fn poll_ready(
                &mut self,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Result<(), S::Error>> {
                self.inner.poll_ready(cx)
            }

            #[inline]
            fn call(&mut self, request: http::Request<B>) -> Self::Future {
                $name { exchange: self.policy.call(&mut self.inner, request) }
            }
        }

        pin_project_lite::pin_project! {
            $(#[$doc])*
            #[must_use = "futures do nothing unless polled"]
            pub struct $name<S, B>
            where
                S: tower::Service<http::Request<B>>,
            {
                #[pin]
                exchange: $crate::layer::exchange::HttpExchange<S, B, $pass>,
            }
        }

        impl<S, B, Inner> Future for $name<S, B>
        where
            S: tower::Service<http::Request<B>, Response = http::Response<Inner>>,
        {
            type Output = Result<http::Response<$crate::layer::body::ResponseBody<Inner>>, S::Error>;

            #[inline]
            fn poll(
                self: std::pin::Pin<&mut Self>,
                cx: &mut std::task::Context<'_>,
            ) -> std::task::Poll<Self::Output> {
                use $crate::layer::{body::ResponseBody, exchange::HttpPass, responder::Answer};
                let own = |answer: Answer| answer.map(ResponseBody::own);
                self.project().exchange.poll_with(cx, HttpPass::finish, own)
            }
        }

        impl<S: tower::Service<http::Request<B>>, B> std::fmt::Debug for $name<S, B> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

pub(super) use layer_service;
