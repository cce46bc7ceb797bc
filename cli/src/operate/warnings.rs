//! The library says in its log that a list lacks some shards. An operator has to see that.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tracing::{Event, Subscriber, subscriber::DefaultGuard};
use tracing_subscriber::{Layer, layer::Context, prelude::*};

pub struct Warnings {
    of_shards: Arc<AtomicBool>,
    _listening: DefaultGuard,
}

struct Listener(Arc<AtomicBool>);

impl<S: Subscriber> Layer<S> for Listener {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        self.0.fetch_or(event.metadata().fields().field("shards").is_some(), Relaxed);
    }
}

impl Warnings {
    /// On this thread.
    pub fn listen() -> Self {
        let of_shards = Arc::default();
        let _listening =
            tracing_subscriber::registry().with(Listener(Arc::clone(&of_shards))).set_default();
        Self { of_shards, _listening }
    }

    pub fn tell_of_shards(&self) -> bool {
        self.of_shards.load(Relaxed)
    }
}
