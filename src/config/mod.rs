//! Limits from a TOML file, which operators can change while the service runs.
//!
//! ```
//! use axum::{Router, routing::post};
//! use tower_weir::config::Limits;
//!
//! let limits = Limits::builder().parse(
//!     r#"
//!     [rule.login]
//!     path = "/login"
//!     key = "ip"
//!     quota = "5/min"
//!     "#,
//! )?;
//! let app: Router = Router::new().route("/login", post(async || "welcome")).layer(limits.layer());
//! # Ok::<(), tower_weir::Error>(())
//! ```
//!
//! [`LimitsBuilder::watch`] follows a file. [The guide](crate::guides::limits_file) has every setting.

mod builder;
mod file;
mod finder;
mod keys;
pub(crate) mod layer;
mod limits;
mod matching;
mod rule_set;
mod setup;
mod watch;

pub use builder::LimitsBuilder;
pub use file::{FileRule, LimitsFile};
pub use finder::RuleFinder;
pub use layer::LimitsLayer;
pub use limits::Limits;
