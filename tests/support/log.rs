//! What the crate logs, for a test to read.

use std::{cell::RefCell, io, sync::Once};

thread_local! {
    static LOG: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The events of this thread. The subscriber is global, since `tracing` caches for all threads
/// whether anybody listens to an event.
pub struct Log;

impl Log {
    pub fn start() -> Self {
        static INSTALL: Once = Once::new();
        let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
        INSTALL.call_once(|| subscriber.without_time().with_writer(|| Log).init());
        LOG.take();
        Self
    }

    /// The warnings among [`take`](Self::take).
    pub fn warnings(&self) -> Vec<String> {
        self.take().into_iter().filter(|line| line.starts_with("WARN")).collect()
    }

    /// The limiters' events since the last call.
    pub fn take(&self) -> Vec<String> {
        let text = String::from_utf8(LOG.take()).unwrap();
        let ours = text.lines().filter(|line| line.contains(" tower_weir: "));
        ours.map(|line| line.trim().replace(" tower_weir:", "")).collect()
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LOG.with_borrow_mut(|log| log.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
