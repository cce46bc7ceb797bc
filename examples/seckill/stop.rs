//! A clean stop on Ctrl-C or SIGTERM: take no new connections, let buyers finish, send the slow
//! ones away, and give their slots back.

use std::{io, time::Duration};

use axum::{
    extract::{Request, State},
    middleware::Next,
    response::{IntoResponse, Response},
};
use tokio::{
    sync::watch,
    time::{sleep, timeout},
};

use crate::answer::Answer;

/// How long buyers get to finish.
const GRACE: Duration = Duration::from_secs(3);

/// How long each later step may take. A client or a Redis that hangs must not hold up the stop.
const STEP: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Stop {
    requested: watch::Receiver<bool>,
    /// Every buyer holds a receiver, so this also tells when the last one has left.
    time_is_up: watch::Sender<bool>,
}

impl Stop {
    pub fn on_signal() -> io::Result<Self> {
        let (request, requested) = watch::channel(false);
        #[cfg(unix)]
        let signals = {
            use tokio::signal::unix::{SignalKind, signal};
            [signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]
        };
        #[cfg(windows)]
        let signals = [tokio::signal::windows::ctrl_c()?];
        for mut signal in signals {
            let request = request.clone();
            tokio::spawn(async move {
                signal.recv().await;
                request.send_replace(true);
            });
        }
        Ok(Self { requested, time_is_up: watch::Sender::new(false) })
    }

    pub fn requested(&self) -> impl Future<Output = ()> + use<> {
        let mut requested = self.requested.clone();
        async move { drop(requested.wait_for(|requested| *requested).await) }
    }

    /// Runs `server` until it has stopped or has had its time, and then `give_back`.
    pub async fn run(&self, server: impl Future, give_back: impl Future) {
        let patience = async {
            self.requested().await;
            tracing::info!("stopping");
            sleep(GRACE).await;
            self.time_is_up.send_replace(true);
            sleep(STEP).await;
        };
        tokio::select! {
            _ = server => {}
            () = patience => {}
        }
        // The buyers of the page's rush have no connection for the server to wait for.
        self.time_is_up.send_replace(true);
        self.time_is_up.closed().await;
        if timeout(STEP, give_back).await.is_err() {
            tracing::warn!(
                "Redis did not answer; this node's slots are free when their leases end"
            );
        }
    }
}

/// Drops a request when the time is up, which frees its slot or its place in the queue.
pub async fn cut_short(State(stop): State<Stop>, request: Request, next: Next) -> Response {
    let mut time_is_up = stop.time_is_up.subscribe();
    tokio::select! {
        biased;
        _ = time_is_up.wait_for(|is_up| *is_up) => {
            Answer::unavailable("stopping", "This node is stopping.").into_response()
        }
        response = next.run(request) => response,
    }
}
