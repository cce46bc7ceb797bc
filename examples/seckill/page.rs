//! The page at `/`, built into the binary.

use axum::{Router, routing::get};
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 13] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("page/icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("page/main.js")),
    ("/page/shop.js", SCRIPT, include_str!("page/shop.js")),
    ("/page/chart.js", SCRIPT, include_str!("page/chart.js")),
    ("/page/controls.js", SCRIPT, include_str!("page/controls.js")),
    ("/page/blocks.js", SCRIPT, include_str!("page/blocks.js")),
    ("/page/special.js", SCRIPT, include_str!("page/special.js")),
    ("/page/admin.js", SCRIPT, include_str!("page/admin.js")),
    ("/page/compare.js", SCRIPT, include_str!("page/compare.js")),
    ("/page/overload.js", SCRIPT, include_str!("page/overload.js")),
    ("/page/common.js", SCRIPT, include_str!("page/common.js")),
];

pub fn routes() -> Router {
    FILES.into_iter().fold(Router::new(), |router, (path, content_type, text)| {
        let headers = [
            (CONTENT_TYPE, content_type),
            (CONTENT_SECURITY_POLICY, "default-src 'self'"),
            (CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get(async move || (headers, text)))
    })
}
