//! Sending one batch: as one script call to one server, and to shards as a call for each key.

use std::time::Duration;

use futures_util::future::join_all;
use redis::{Cmd, Pipeline, Value};

use super::{
    Server,
    lane::{Job, Queued},
    script::{Script, unreadable},
};
use crate::error::Error;

/// One operation of a script that takes many, and gives one reply for each caller.
pub(super) trait Call: Queued + Send + Sync + Sized + 'static {
    /// With two, Redis works on one batch while the replies to the other are handed out. With one,
    /// calls reach Redis in the order that they were made.
    const MAX_IN_FLIGHT: usize;

    /// For each call.
    const KEYS: usize;

    fn script() -> &'static Script;

    /// The name of its first key, which picks the shard.
    fn key(&self) -> &str;

    /// Whether it is worth making though its caller has gone.
    fn outlives_caller(&self) -> bool;

    /// Adds the number of keys, the keys and the arguments.
    fn write(jobs: &[Job<Self>], server: &Server, command: &mut Cmd);

    /// A reply for each caller, or `None` if it cannot be read.
    fn read(jobs: &[Job<Self>], server: &Server, reply: Value) -> Option<Vec<Self::Reply>>;
}

/// The calls of a group that cannot go together fail as `Unsupported`, and are not sent.
pub(super) async fn send<C: Call>(server: &Server, mut jobs: Vec<Job<C>>) {
    // A group goes whole or not at all, though its callers may leave between two looks.
    let mut group = (None, false);
    jobs.retain_mut(|job| {
        if job.call.group().is_some() {
            if job.call.group() != group.0 {
                group = (job.call.group(), !job.callers[0].is_closed());
            }
            return group.1;
        }
        if !job.call.outlives_caller() {
            job.callers.retain(|caller| !caller.is_closed());
        }
        !job.callers.is_empty()
    });
    let Some(deadline) = jobs.iter().map(|job| job.deadline).max() else { return };
    let (link, first) = (&server.link, jobs[0].call.key());
    let is_one_key = jobs.iter().all(|job| job.call.key() == first);
    match if is_one_key { Ok(true) } else { link.is_whole(first, deadline).await } {
        Ok(true) => send_as(server, &mut jobs, |_, _| true, deadline).await,
        Ok(false) => Box::pin(send_by_key(server, jobs, deadline)).await,
        Err(error) => fail(&mut jobs, &error),
    }
}

/// By key, not by slot: a proxy has its own way to share keys out.
async fn send_by_key<C: Call>(server: &Server, mut jobs: Vec<Job<C>>, deadline: Duration) {
    let mut grouped: Vec<_> = jobs.extract_if(.., |job| job.call.group().is_some()).collect();
    if !grouped.is_empty() {
        fail(&mut grouped, &Error::unsupported("the keys may be on different shards"));
    }
    // A lane has several shards only until a cluster's slots are known, and while they move.
    let shard = |job: &Job<C>| server.link.shard_of(job.call.key());
    let mut shards = Vec::new();
    while let Some(first) = jobs.first().map(shard) {
        let mut part = vec![jobs.remove(0)];
        part.extend(jobs.extract_if(.., |job| shard(job) == first));
        part.sort_by(|one, other| one.call.key().cmp(other.call.key()));
        shards.push(part);
    }
    let has_same_key = |one: &Job<C>, other: &Job<C>| one.call.key() == other.call.key();
    join_all(shards.iter_mut().map(|part| send_as(server, part, has_same_key, deadline))).await;
}

/// Sends jobs for one shard, with a script call for each row of them that go `together`.
async fn send_as<C: Call>(
    server: &Server,
    jobs: &mut [Job<C>],
    together: impl Fn(&Job<C>, &Job<C>) -> bool,
    deadline: Duration,
) {
    let mut commands = Pipeline::new();
    for jobs in jobs.chunk_by(&together) {
        let mut command = C::script().command(C::KEYS * jobs.len());
        C::write(jobs, server, &mut command);
        commands.add_command(command);
    }
    let replies = C::script().call(&server.link, jobs[0].call.key(), &commands, deadline).await;
    for (jobs, reply) in jobs.chunk_by_mut(&together).zip(replies) {
        let callers: usize = jobs.iter().map(|job| job.callers.len()).sum();
        match reply.map(|reply| C::read(jobs, server, reply)) {
            Ok(Some(replies)) if replies.len() == callers => {
                let callers = jobs.iter_mut().flat_map(|job| job.callers.drain(..));
                callers.zip(replies).for_each(|(caller, reply)| drop(caller.send(Ok(reply))));
            }
            failed => fail(jobs, &failed.err().unwrap_or_else(unreadable)),
        }
    }
}

fn fail<C: Call>(jobs: &mut [Job<C>], error: &Error) {
    let callers = jobs.iter_mut().flat_map(|job| job.callers.drain(..));
    callers.for_each(|caller| drop(caller.send(Err(error.clone()))));
}
