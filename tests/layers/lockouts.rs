//! Logins that are checked at the same time, under a lockout.

use axum::{Router, http::StatusCode, routing::get};
use futures_util::future::join_all;
use tokio::time::sleep;
use tower_weir::{Rate, RateLimitLayer, RateLimiter};

use crate::{
    crowds::secs,
    support::{by_user, from_user, ms, send},
};

#[tokio::test(start_paused = true)]
async fn four_right_passwords_at_once_leave_no_lockout_and_four_wrong_ones_do() {
    for (status, afterwards) in [(StatusCode::OK, 200), (StatusCode::UNAUTHORIZED, 429)] {
        let builder = RateLimiter::builder("account", Rate::per_minute(3).sliding_window());
        let layer = RateLimitLayer::new(builder.lockout(secs(300), secs(3_600)).build(), by_user)
            .refund_if(|response| response.status.is_success());
        let login = async move || {
            sleep(ms(100)).await;
            status
        };
        let app = Router::new().route("/", get(login)).layer(layer);
        let answers = join_all((0..4).map(|_| send(&app, from_user("alice")))).await;
        assert_eq!(answers.iter().filter(|answer| answer.status == 429).count(), 1);

        sleep(secs(61)).await;
        assert_eq!(send(&app, from_user("alice")).await.status, afterwards);
    }
}
