//! Rate and concurrency limits for axum and other tower services, counted in this process or in
//! Redis.
//!
//! ```
//! use axum::{Router, routing::get};
//! use tower_weir::{ConcurrencyLayer, Rate, RateLimitLayer};
//!
//! let app: Router = Router::new()
//!     .route("/", get(async || "hello"))
//!     .layer(ConcurrencyLayer::adaptive())
//!     .layer(RateLimitLayer::new(Rate::per_second(10), |req| req.client_ip()));
//! ```
//!
//! A [`Quota`] is what is allowed, a *limiter* enforces it, a *backend* keeps the counts, a
//! [`Rule`] ties a limiter to a [`Key`], a [`Permit`] is a held slot, and a [`Refusal`] is a no.
//!
//! | | how often | how many at once |
//! |---|---|---|
//! | around an HTTP service | [`RateLimitLayer`] | [`ConcurrencyLayer`] |
//! | around any other service | [`RateLimiter::layer`] | [`ConcurrencyLimiter::layer`] |
//! | in your own code | [`RateLimiter`] | [`ConcurrencyLimiter`] |
//!
//! [`Rate`] lists the algorithms, and [`Head`] the ways to find a request's key. If requests have
//! large bodies, add a [`DrainLayer`], so that a refused upload gets its answer.
//!
//! # Guides
//!
//! - [A first limit](guides::first_limit), and the order of layers
//! - [Limiting what runs at once](guides::concurrency) and [surviving overload](guides::overload)
//! - [Plans and usage](guides::plans), and [logins and bans](guides::logins)
//! - [Limits in a file](guides::limits_file), and [being on call](guides::on_call)
//! - [Calling other services](guides::clients)
//! - [Behind a proxy](guides::proxies), [gRPC](guides::grpc) and [Redis](guides::redis)
//!
//! # Features
//!
//! | feature | default | adds |
//! |---|---|---|
//! | `axum` | yes | keys from path parameters, routes and `ConnectInfo`; a `Refusal` as a response |
//! | `governor` | yes | a backend on the `governor` crate, and its quotas |
//! | `config` | | limits from a TOML file that reloads |
//! | `redis` | | a backend that nodes share |
//! | `redis-tls` | | `rediss://` URLs, with rustls |
//! | `serde` | | `Quota` in configuration files, and `Budget` in responses |
//! | `metrics` | | counters and gauges through the `metrics` facade |

mod algorithm;
pub mod backend;
mod clock;
#[cfg(feature = "config")]
pub mod config;
mod error;
#[cfg(all(doc, not(doctest)))]
pub mod guides;
mod key;
mod layer;
mod limiter;
mod name;
mod priority;
mod quota;
mod refusal;
mod sync;

pub use algorithm::{Budget, adaptive::Ending};
pub use backend::local::{LocalBackend, LocalBackendBuilder};
pub use clock::{Clock, ManualClock};
pub use error::{Error, ErrorKind};
pub use key::Key;
pub use layer::{
    concurrency::{ConcurrencyLayer, SharedPermit},
    drain::DrainLayer,
    head::{Head, TrustedProxies},
    rate::{Charges, QuotaHeaders, RateLimitLayer, Rule},
    selector::MissingKey,
};
pub use limiter::{
    OnFailure, SlotStatus, Source, Status,
    concurrency::{ConcurrencyLimiter, ConcurrencyLimiterBuilder, Permit},
    rate::{Cancellation, Charge, RateLimiter, RateLimiterBuilder, Reservation},
};
pub use priority::Priority;
pub use quota::{Quota, Rate};
pub use refusal::{Reason, Refusal};

/// What the layers take and make. These types seldom need naming.
pub mod service {
    pub use crate::layer::{
        any_request::{AnyRequestFuture, AnyRequestLayer, AnyRequestService},
        body::ResponseBody,
        concurrency::{ConcurrencyFuture, ConcurrencyService},
        drain::{DrainBody, DrainService},
        into_limiter::{IntoConcurrencyLimiter, IntoRateLimiter},
        rate::{RateLimitFuture, RateLimitService},
    };
    #[cfg(feature = "config")]
    pub use crate::{config::layer::LimitsService, layer::stack::LimitsFuture};
}

/// A backend on the `governor` crate.
#[cfg(feature = "governor")]
pub mod governor {
    pub use crate::backend::governor::GovernorBackend;
}

/// A backend that nodes share.
#[cfg(feature = "redis")]
pub mod redis {
    pub use crate::backend::redis::{RedisBackend, RedisBackendBuilder};
}

/// Compiles and runs every Rust block of the manual with the doctests.
#[cfg(all(doctest, feature = "config", feature = "metrics", feature = "redis"))]
mod manual {
    macro_rules! pages {
        ($($name:ident = $file:literal),+ $(,)?) => {$(
            #[doc = include_str!($file)]
            mod $name {}
        )+};
    }

    pages!(
        readme = "../README.md",
        algorithms = "../docs/algorithms.md",
        architecture = "../docs/architecture.md",
        clients = "../docs/clients.md",
        comparison = "../docs/comparison.md",
        concurrency = "../docs/concurrency.md",
        first_limit = "../docs/first-limit.md",
        grpc = "../docs/grpc.md",
        guarantees = "../docs/guarantees.md",
        keys = "../docs/keys.md",
        limits_file = "../docs/limits-file.md",
        logins = "../docs/logins.md",
        migrating = "../docs/migrating.md",
        observability = "../docs/observability.md",
        on_call = "../docs/on-call.md",
        overload = "../docs/overload.md",
        performance = "../docs/performance.md",
        plans = "../docs/plans.md",
        proxies = "../docs/proxies.md",
        redis = "../docs/redis.md",
        redis_format = "../docs/redis-format.md",
        redis_reference = "../docs/redis-reference.md",
        responses = "../docs/responses.md",
        scenes = "../docs/scenes.md",
        seckill = "../docs/seckill.md",
        weir = "../docs/weir.md",
    );
}
