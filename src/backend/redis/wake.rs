//! Wake-ups for waiters. The script publishes a waiter's ID on its node's channel.

use std::{
    collections::HashMap,
    pin::pin,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
    time::Duration,
};

use futures_util::StreamExt;
use redis::{RedisResult, Value};
use tokio::time::{sleep, timeout};

use super::Server;
use crate::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering::Relaxed},
    lock,
};

/// How long the subscription may be silent before it is tested, and how long a test may take.
const PATIENCE: Duration = Duration::from_secs(1);

/// A proxy or an ACL that refuses the subscription is likely to go on doing so.
const AFTER_REFUSAL: Duration = Duration::from_secs(60);

pub(super) struct Wakeups {
    server: Arc<Server>,
    waiters: Mutex<HashMap<Arc<str>, Awaited>>,
    has_listener: AtomicBool,
    is_subscribed: AtomicBool,
}

#[derive(Default)]
struct Awaited {
    has_arrived: bool,
    waker: Option<Waker>,
}

impl Awaited {
    fn arrive(&mut self) -> Option<Waker> {
        self.has_arrived = true;
        self.waker.take()
    }
}

impl Wakeups {
    pub(super) fn new(server: Arc<Server>) -> Arc<Self> {
        let (has_listener, is_subscribed) = Default::default();
        Arc::new(Self { server, waiters: Mutex::default(), has_listener, is_subscribed })
    }

    pub(super) fn expect(self: &Arc<Self>, id: &Arc<str>) -> Wakeup {
        lock(&self.waiters).insert(Arc::clone(id), Awaited::default());
        Wakeup { wakeups: Arc::clone(self), id: Arc::clone(id) }
    }

    /// Subscribes if that has not begun, and says whether wake-ups arrive. Call it in a runtime.
    pub(super) fn listen(self: &Arc<Self>) -> bool {
        if self.server.link.can_subscribe() && !self.has_listener.swap(true, Relaxed) {
            tokio::spawn(Listener(Arc::downgrade(self)).run());
        }
        self.is_subscribed.load(Relaxed)
    }

    fn arrive(&self, id: &str) {
        let waker = lock(&self.waiters).get_mut(id).and_then(Awaited::arrive);
        waker.into_iter().for_each(Waker::wake);
    }

    /// Wake-ups may have been missed either way, so everybody asks again.
    fn set_subscribed(&self, is_subscribed: bool) {
        if self.is_subscribed.swap(is_subscribed, Relaxed) != is_subscribed {
            let wakers: Vec<_> =
                lock(&self.waiters).values_mut().filter_map(Awaited::arrive).collect();
            wakers.into_iter().for_each(Waker::wake);
        }
    }
}

pub(super) struct Wakeup {
    wakeups: Arc<Wakeups>,
    id: Arc<str>,
}

impl Wakeup {
    /// Ready once for each wake-up.
    pub(super) fn poll_arrived(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut waiters = lock(&self.wakeups.waiters);
        let Some(awaited) = waiters.get_mut(&self.id) else { return Poll::Pending };
        if std::mem::take(&mut awaited.has_arrived) {
            return Poll::Ready(());
        }
        awaited.waker = Some(cx.waker().clone());
        Poll::Pending
    }
}

impl Drop for Wakeup {
    fn drop(&mut self) {
        lock(&self.wakeups.waiters).remove(&self.id);
    }
}

/// Holds no backend alive, so it ends with the last handle.
struct Listener(Weak<Wakeups>);

impl Listener {
    async fn run(self) {
        while let Some(server) = self.0.upgrade().map(|wakeups| Arc::clone(&wakeups.server)) {
            // Waiters poll meanwhile, and the limiter reports what is wrong with Redis.
            let pause = self.relay(&server).await.unwrap_or(PATIENCE);
            drop(server);
            let Some(wakeups) = self.0.upgrade() else { return };
            wakeups.set_subscribed(false);
            drop(wakeups);
            sleep(pause).await;
        }
    }

    /// Passes wake-ups on until the connection fails, or the link has moved to another server. Gives
    /// how long to pause, if that is longer than usual.
    async fn relay(&self, server: &Server) -> Option<Duration> {
        let subscription = server.link.subscription()?;
        let channel = server.namespace.wake_channel_prefix() + &server.node_id;
        let client = in_time(subscription.client()).await?;
        let (mut sink, messages) = in_time(client.get_async_pubsub()).await?.split();
        if let Err(error) = timeout(PATIENCE, sink.subscribe(channel)).await.ok()? {
            return error.code().map(|_| AFTER_REFUSAL);
        }
        self.0.upgrade()?.set_subscribed(true);
        let mut messages = pin!(messages);
        while subscription.is_current() {
            match timeout(PATIENCE, messages.next()).await {
                Ok(message) => self.0.upgrade()?.arrive(&message?.get_payload::<String>().ok()?),
                Err(_) if self.0.strong_count() == 0 => break,
                Err(_) => drop(in_time(sink.ping::<Value>()).await?),
            }
        }
        None
    }
}

// In `Drop`, so that a runtime that shuts down leaves the listening to the next waiter.
impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(wakeups) = self.0.upgrade() {
            wakeups.set_subscribed(false);
            wakeups.has_listener.store(false, Relaxed);
        }
    }
}

async fn in_time<T>(call: impl Future<Output = RedisResult<T>>) -> Option<T> {
    timeout(PATIENCE, call).await.ok()?.ok()
}
