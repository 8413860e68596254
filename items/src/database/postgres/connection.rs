//! One job's statements on PostgreSQL. Each method blocks.
//!
//! A round trip costs far more than a simple statement. So statements whose results nobody needs, such as BEGIN, are
//! **queued**, and travel with the next one.

use std::cell::RefCell;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use deadpool_postgres::Object;
use futures_util::future::{join, join_all};
use futures_util::{FutureExt, TryStreamExt};
use tokio_postgres::Statement;

use super::server::Server;
use super::translate::translate;
use super::values::Bound;
use super::writing::{BLOCK_SIZE, FOLDER_LOCKS, Writing};
use crate::database::meter::Watch;
use crate::database::value::{Row, Values, Visit, owned, params};
use crate::error::{ItemError, Result};
use crate::item::Seq;

/// How often the watch is asked while a statement runs.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// While a statement runs, the server is asked this often whether it is still there.
const PROBE_EVERY: Duration = Duration::from_secs(2);
/// A connection with more prepared statements than this forgets them all.
const MAX_PREPARED_STATEMENTS: usize = 256;
/// A longer statement is not kept for its next use.
const MAX_KEPT_STATEMENT_BYTES: usize = 10 << 10;
const BEGIN_READING: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";

/// A statement as it is written for SQLite, with the values of its parameters.
pub(super) struct Request {
    text: String,
    values: Vec<Bound>,
}

impl Request {
    pub fn new(text: &str, values: Values<'_>) -> Self {
        Self::with_bound(text.into(), owned(values).into_iter().map(Bound::one).collect())
    }

    pub fn with_bound(text: String, values: Vec<Bound>) -> Self {
        Self { text, values }
    }

    async fn prepare(&self, client: &Object) -> Result<Statement> {
        let types: Vec<_> = self.values.iter().map(|value| value.kind.clone()).collect();
        let text = translate(&self.text);
        if text.len() > MAX_KEPT_STATEMENT_BYTES {
            return Ok(client.prepare_typed(&text, &types).await?);
        }
        Ok(client.prepare_typed_cached(&text, &types).await?)
    }

    fn parameters(&self) -> impl ExactSizeIterator<Item = &(dyn tokio_postgres::types::ToSql + Sync)> {
        self.values.iter().map(|bound| &*bound.value as _)
    }
}

/// Runs one transaction after another, each on a connection from the pool.
pub struct PostgresConnection {
    pub(super) server: Arc<Server>,
    pub watch: Watch,
    /// None until the transaction has sent something.
    client: RefCell<Option<Object>>,
    queued: RefCell<Vec<Request>>,
    /// Why the transaction has ended. Every statement fails with this until the next begins.
    failure: RefCell<Option<ItemError>>,
    pub(super) writing: RefCell<Writing>,
}

impl PostgresConnection {
    /// Takes no connection yet.
    pub fn new(server: Arc<Server>) -> Self {
        Self {
            server,
            watch: Watch::default(),
            client: RefCell::default(),
            queued: RefCell::default(),
            failure: RefCell::default(),
            writing: RefCell::default(),
        }
    }

    /// Returns the error with which the open transaction has ended, if it has.
    pub fn failure(&self) -> Option<ItemError> {
        self.failure.borrow().clone()
    }

    /// Runs a statement that writes, and returns how many rows it has changed.
    pub fn execute(&self, statement: &str, values: Values<'_>) -> Result<usize> {
        self.prepare_to_write();
        self.send(Request::new(statement, values), &mut |_| Ok(()))
    }

    /// Runs a statement that inserts at most one row, and returns what that has in the column `key`.
    pub fn insert(&self, statement: &str, key: &str, values: Values<'_>) -> Result<Option<i64>> {
        self.prepare_to_write();
        self.number(&format!("{statement} RETURNING {key}"), values)
    }

    /// Passes each row of a query to `visit`.
    pub fn each_row(&self, query: &str, values: Values<'_>, visit: Visit<'_>) -> Result<()> {
        self.release_held_back();
        self.send(Request::new(query, values), visit)?;
        Ok(())
    }

    /// Begins a transaction that reads one snapshot.
    pub fn begin_reading(&self) -> Result<()> {
        self.queue(BEGIN_READING);
        Ok(())
    }

    /// Returns a row number up to which this transaction sees every entry that will ever be committed.
    ///
    /// Nodes commit in another order than that of their row numbers. So this waits for the changes to folders that are
    /// under way, and then takes a new snapshot. A transaction that writes must keep its snapshot, and gets no limit.
    pub fn await_changes_of_folders(&self) -> Result<Seq> {
        if self.writing.borrow().is_open() {
            return Ok(Seq::MAX);
        }
        let query = "SELECT await_changes_of_folders(CAST(?1 AS INTEGER), ?2)";
        let settled = self.number(query, params![FOLDER_LOCKS, BLOCK_SIZE])?;
        self.queue("ROLLBACK");
        self.queue(BEGIN_READING);
        Ok(settled.unwrap_or_default())
    }

    /// Ends the transaction, if one is open, and gives its connection back.
    pub fn roll_back(&self) -> Result<()> {
        if let Some(client) = self.client.take() {
            // This sends the statement. Whoever takes the connection next waits for it, so nothing here has to.
            _ = client.batch_execute("ROLLBACK").now_or_never();
        }
        self.forget_transaction();
        Ok(())
    }

    /// Gives the connection back after a transaction has ended.
    pub(super) fn forget_transaction(&self) {
        self.client.take();
        self.queued.take();
        self.failure.take();
        self.writing.borrow_mut().close();
    }

    /// Has a statement without parameters sent with the next one.
    pub(super) fn queue(&self, statement: &str) {
        self.queue_request(Request::new(statement, &[]));
    }

    /// Does the same for any statement.
    pub(super) fn queue_request(&self, request: Request) {
        self.queued.borrow_mut().push(request);
    }

    /// Returns the number that a statement gives, if it gives a row.
    pub(super) fn number(&self, statement: &str, values: Values<'_>) -> Result<Option<i64>> {
        let mut number = None;
        self.send(Request::new(statement, values), &mut |row| {
            number = Some(row.get(0)?);
            Ok(())
        })?;
        Ok(number)
    }

    /// Sends the queued statements and this one. Returns how many rows it has given or changed.
    pub(super) fn send(&self, request: Request, visit: Visit<'_>) -> Result<usize> {
        if let Some(failure) = self.failure() {
            return Err(failure);
        }
        let outcome = self.server.wait_for(self.send_on_a_connection(&request, visit));
        if let Err(error) = &outcome {
            self.writing.borrow_mut().learn_from(error);
            self.failure.replace(Some(error.clone()));
        }
        outcome
    }

    async fn send_on_a_connection(&self, request: &Request, visit: Visit<'_>) -> Result<usize> {
        let client = match self.client.take() {
            Some(client) => client,
            None => self.server.connect().await?,
        };
        if client.statement_cache.size() > MAX_PREPARED_STATEMENTS {
            client.statement_cache.clear();
        }

        let queued = self.queued.take();
        let mut is_stopped_here = false;
        let mut visit_while_allowed = |row: &Row<'_>| {
            let visited = self.watch.check().and_then(|()| visit(row));
            is_stopped_here = visited.is_err();
            visited
        };
        let outcome = self.while_allowed(exchange(&client, &queued, request, &mut visit_while_allowed)).await;
        match outcome {
            Ok(answer) if !is_stopped_here && !matches!(answer, Err(ItemError::Unavailable(_))) => {
                self.client.replace(Some(client));
                answer
            }
            Ok(answer) => {
                self.abandon(client);
                answer
            }
            Err(reason_to_stop) => {
                self.abandon(client);
                Err(reason_to_stop)
            }
        }
    }

    /// Waits for an answer until the job has to stop, or the server is found to be down.
    async fn while_allowed<T>(&self, answer: impl Future<Output = T>) -> Result<T> {
        let mut looked_at = Instant::now();
        let must_stop = async {
            loop {
                tokio::time::sleep(LOOK_EVERY).await;
                self.watch.note_wait(looked_at.elapsed());
                looked_at = Instant::now();
                self.watch.check()?;
            }
        };
        let is_down = async {
            loop {
                tokio::time::sleep(PROBE_EVERY).await;
                // It runs by itself, since others may wait for it while this thread is busy with a row.
                let server = self.server.clone();
                if let Ok(Err(outage)) = self.server.runtime.spawn(async move { server.stamps().await }).await {
                    return Err(outage);
                }
            }
        };
        let outcome = tokio::select! {
            biased;
            answer = answer => Ok(answer),
            stopped = must_stop => stopped,
            down = is_down => down,
        };
        self.watch.note_wait(looked_at.elapsed());
        outcome
    }

    /// Stops a connection's statement, and closes it. The request to stop may arrive late, so it cannot be used again.
    fn abandon(&self, client: Object) {
        let token = client.cancel_token();
        let tls = self.server.tls.clone();
        self.server.runtime.spawn(tokio::time::timeout(PROBE_EVERY, async move { token.cancel_query(tls).await }));
        drop(Object::take(client));
    }
}

impl Drop for PostgresConnection {
    fn drop(&mut self) {
        _ = self.roll_back();
    }
}

/// Sends all statements before it reads the first answer. The first that fails ends the transaction, and so gives the error.
async fn exchange(client: &Object, queued: &[Request], request: &Request, visit: Visit<'_>) -> Result<usize> {
    let mut prepared = Vec::new();
    for earlier in queued {
        prepared.push((earlier.prepare(client).await?, earlier));
    }
    let statement = request.prepare(client).await?;

    let mut executions = Vec::new();
    for (statement, earlier) in &prepared {
        executions.push(client.execute_raw(statement, earlier.parameters()));
    }
    let query = async {
        let mut rows = pin!(client.query_raw(&statement, request.parameters()).await?);
        while let Some(row) = rows.try_next().await? {
            visit(&Row(&row))?;
        }
        Ok(rows.rows_affected().unwrap_or_default() as usize)
    };

    // The driver sends a statement when its future is first polled, and these are polled in order.
    let (executed, answer) = join(join_all(executions), query).await;
    for outcome in executed {
        outcome?;
    }
    answer
}
