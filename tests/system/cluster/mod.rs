//! Equal nodes on one PostgreSQL and one bucket. Each test starts its own servers, so all of them are ignored by default.

mod copying;
mod failures;
mod parity;
mod races;
mod remembering;
mod starting;

use crate::harness::*;

/// The fields are dropped in this order, so the nodes' last checks still have the database and the bucket.
struct Cluster {
    nodes: Vec<Server>,
    postgres: Postgres,
    s3: S3,
}

fn node_of(url: &str, s3: &S3, flags: &[&str]) -> Server {
    Server::new(flags).on_postgres(url).on_s3(&s3.url)
}

fn cluster(count: usize, flags: &[&str]) -> Cluster {
    let postgres = Postgres::start();
    let s3 = S3::start();
    let nodes = (0..count).map(|_| node_of(&postgres.url(), &s3, flags).started()).collect();
    Cluster { nodes, postgres, s3 }
}

impl Cluster {
    /// The admin at each node, with one token.
    fn apis<const COUNT: usize>(&self) -> [Api; COUNT] {
        self.spread(&self.nodes[0].admin())
    }

    fn spread<const COUNT: usize>(&self, user: &Api) -> [Api; COUNT] {
        std::array::from_fn(|index| user.at(&self.nodes[index % self.nodes.len()].url))
    }
}

/// Sends the requests at the same moment, and returns their replies in order.
fn at_once(requests: &[Message]) -> Vec<Message> {
    let start = std::sync::Barrier::new(requests.len());
    let send = |request: &Message| {
        start.wait();
        request.send()
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = requests.iter().map(|request| scope.spawn(|| send(request))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

fn sorted_statuses(replies: &[Message]) -> Vec<u16> {
    let mut statuses: Vec<_> = replies.iter().map(Message::status).collect();
    statuses.sort();
    statuses
}
