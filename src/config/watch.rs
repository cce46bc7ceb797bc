//! Following a file. It is read by its path each time, which is right however it is replaced: in place, by
//! a rename, by a swapped symlink, or on a file system that sends no events.

use std::{
    path::{self, Path},
    sync::Arc,
    thread,
    time::Duration,
};

use tracing::{Dispatch, dispatcher, subscriber::NoSubscriber};

use super::{
    file::{LimitsFile, in_file, read_bytes},
    limits::Limits,
    setup::Setup,
};
use crate::error::Error;

/// Half a file can be valid, so one is loaded only once it has been the same for this long.
const BETWEEN_READS: Duration = Duration::from_millis(500);

/// The thread ends once the limits and their layers are gone.
pub(super) fn watch(named: &Path, setup: Setup) -> Result<Limits, Error> {
    let failed = |error| in_file(named, &Error::config(format!("it cannot be watched: {error}")));
    // The program may change its directory.
    let path = path::absolute(named).map_err(failed)?;
    let mut tried = read_bytes(&path);
    let limits = LimitsFile::of_bytes(&tried).and_then(|file| Limits::new(&file, setup));
    let limits = limits.map_err(|error| in_file(named, &error))?;

    let (shared, shown) = (Arc::downgrade(&limits.0), named.to_owned());
    // The global one may be installed later.
    let subscriber =
        Some(dispatcher::get_default(Dispatch::clone)).filter(|it| !it.is::<NoSubscriber>());
    let follow = move || {
        let (_logs, mut latest) = (subscriber.as_ref().map(dispatcher::set_default), tried.clone());
        loop {
            thread::sleep(BETWEEN_READS);
            let Some(shared) = shared.upgrade() else { return };
            let before = std::mem::replace(&mut latest, read_bytes(&path));
            if latest == before && latest != tried {
                let _logged =
                    shared.reload(LimitsFile::of_bytes(&latest), |it| in_file(&shown, &it));
                tried = before;
            }
        }
    };
    thread::Builder::new().name("weir-limits".into()).spawn(follow).map_err(failed)?;
    Ok(limits)
}
