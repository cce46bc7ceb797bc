//! How to do the usual things, with code that runs. Start with [a first limit](first_limit).
//!
//! # Reference and examples
//!
//! The guides also point to reference pages and whole programs. Those come with the crate's source, in
//! `docs/` and `examples/`; its README lists them.

// The first definition of a link counts, so `links.md` replaces the pages' own, which name files.
macro_rules! guides {
    ($($name:ident = $file:literal),+ $(,)?) => {$(
        #[doc = concat!(include_str!("links.md"), "\n", include_str!($file))]
        pub mod $name {}
    )+};
}

guides!(
    clients = "../../docs/clients.md",
    concurrency = "../../docs/concurrency.md",
    first_limit = "../../docs/first-limit.md",
    grpc = "../../docs/grpc.md",
    limits_file = "../../docs/limits-file.md",
    logins = "../../docs/logins.md",
    on_call = "../../docs/on-call.md",
    overload = "../../docs/overload.md",
    plans = "../../docs/plans.md",
    proxies = "../../docs/proxies.md",
    redis = "../../docs/redis.md",
);
