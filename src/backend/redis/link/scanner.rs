//! A connection of its own to each master, for going through its keys. Decisions then do not queue
//! behind its replies, and keep their connection where a proxy hangs up on `SCAN`.

use std::{sync::Arc, time::Duration};

use redis::{Cmd, Value};

use super::{Link, Way, dial::TIMEOUT, node::Node};
use crate::error::Error;

const BEHIND_A_PROXY: &str = "keys cannot be listed through a proxy, which does not pass SCAN on to \
                              each shard; list them on each server behind it, or if it is a cluster, \
                              connect with redis+cluster://";

pub(in crate::backend::redis) struct Scanner {
    node: Arc<Node>,
    timeout: Duration,
}

impl Link {
    pub(in crate::backend::redis) async fn scanners(
        &self,
        deadline: Duration,
    ) -> Result<Vec<Scanner>, Error> {
        let timeout = deadline.max(TIMEOUT);
        if !self.is_whole(deadline).await? && self.is_split() && !self.is_cluster() {
            return Err(Error::unsupported(BEHIND_A_PROXY));
        }
        let nodes = match self.cluster.get() {
            Some(cluster) => cluster.masters(timeout).await.map_err(Error::unavailable)?,
            None => vec![Arc::clone(&self.node)],
        };
        let apart = |node: &Arc<Node>| Node::new(node.target.clone(), node.credentials.clone());
        Ok(nodes.iter().map(|node| Scanner { node: apart(node), timeout }).collect())
    }
}

impl Scanner {
    pub(in crate::backend::redis) async fn scan(&self, command: Cmd) -> Result<Value, Error> {
        let way = Way::to(Arc::clone(&self.node), false, self.timeout).await?;
        let error = match way.send(vec![command], self.timeout).await.remove(0) {
            Ok(reply) => return Ok(reply),
            Err(fault) => fault.error,
        };
        Err(match error.code() {
            Some("NOPERM") => Error::unsupported(
                "keys cannot be listed, since Redis does not let this user run SCAN; add +scan to \
                 its ACL",
            ),
            Some("ERR" | "unsupported") => {
                Error::unsupported(format!("{BEHIND_A_PROXY} ({error})"))
            }
            None if error.is_connection_dropped() => Error::unavailable(format!(
                "it hung up on SCAN, as a proxy does that cannot list keys ({error})"
            )),
            _ => Error::unavailable(error),
        })
    }

    /// `None` for a command that the server has answered with an error.
    pub(in crate::backend::redis) async fn read(
        &self,
        commands: Vec<Cmd>,
    ) -> Result<Vec<Option<Value>>, Error> {
        let way = Way::to(Arc::clone(&self.node), false, self.timeout).await?;
        let replies = way.send(commands, self.timeout).await.into_iter().map(|reply| match reply {
            Err(fault) if fault.error.code().is_none() => Err(Error::unavailable(fault.error)),
            reply => Ok(reply.ok()),
        });
        replies.collect()
    }
}
