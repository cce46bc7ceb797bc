//! A connection of ours or of the user's, which takes commands in a row.

use std::{pin::Pin, sync::Arc};

use futures_util::future::join_all;
use redis::{
    Cmd, Pipeline, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
};

type Reply = Pin<Box<dyn Future<Output = RedisResult<Value>> + Send>>;

#[derive(Clone)]
pub(in crate::backend::redis) enum Connection {
    Ours(MultiplexedConnection),
    /// Reconnecting is up to it.
    Given(Arc<dyn Fn(Cmd) -> Reply + Send + Sync>),
}

impl Connection {
    pub(in crate::backend::redis) fn given(
        connection: impl ConnectionLike + Clone + Send + Sync + 'static,
    ) -> Self {
        Self::Given(Arc::new(move |command| {
            let mut connection = connection.clone();
            Box::pin(async move { connection.req_packed_command(&command).await })
        }))
    }

    /// The outer error is the connection's, and the inner ones are the server's.
    pub(super) async fn send(self, commands: &Pipeline) -> RedisResult<Vec<RedisResult<Value>>> {
        let read = |value| match value {
            Value::ServerError(error) => Err(error.into()),
            value => Ok(value),
        };
        match self {
            Self::Ours(mut connection) => {
                let replies = connection.send_packed_commands(commands, 0, commands.len()).await?;
                Ok(replies.into_iter().map(read).collect())
            }
            // One by one, since a cluster's connection takes no pipeline over several slots.
            Self::Given(send) => {
                let replies = join_all(commands.cmd_iter().cloned().map(&*send)).await;
                let sort = |reply: RedisResult<Value>| match reply {
                    Err(error) if error.is_io_error() => Err(error),
                    reply => Ok(reply.and_then(read)),
                };
                replies.into_iter().map(sort).collect()
            }
        }
    }
}
