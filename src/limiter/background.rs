//! Work that has to be carried out whether or not its caller stays.

use futures_util::FutureExt;
use tokio::{runtime::Handle, task::JoinHandle};

use crate::error::Error;

#[derive(Debug)]
pub(crate) enum Background {
    Done(Result<(), Error>),
    Running(JoinHandle<Result<(), Error>>),
}

pub(super) fn no_runtime() -> Error {
    Error::unavailable("there is no tokio runtime")
}

impl Background {
    /// What cannot be done at once gets a task.
    pub(super) fn start(
        mut work: impl Future<Output = Result<(), Error>> + Unpin + Send + 'static,
    ) -> Self {
        match (&mut work).now_or_never().ok_or_else(Handle::try_current) {
            Ok(result) => Self::Done(result),
            Err(Ok(runtime)) => Self::Running(runtime.spawn(work)),
            Err(Err(_)) => Self::Done(Err(no_runtime())),
        }
    }

    /// Waits for all, and gives the first error.
    pub(crate) async fn all_finished(started: impl IntoIterator<Item = Self>) -> Result<(), Error> {
        let mut result = Ok(());
        for work in started {
            result = result.and(match work {
                Self::Done(result) => result,
                Self::Running(task) => {
                    task.await.unwrap_or_else(|cause| Err(Error::unavailable(cause)))
                }
            });
        }
        result
    }
}
