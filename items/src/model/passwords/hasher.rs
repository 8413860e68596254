//! Argon2 on one thread, so that its memory and CPU are bounded, with a throttle on guessing.

use std::sync::{Arc, Once};
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use chunkvault_base::cpu;
use chunkvault_base::credentials::{Fingerprint, md5_hex, sha256};
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_storage::GroupCommit;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use super::{canonical, login_key};
use crate::error::{ItemError, Result};
use crate::turns::Turns;

/// Argon2's cost. It trades memory for passes, so that a sign-in fits the server's small footprint.
const MEMORY_KIB: u32 = 7168;
const PASSES: u32 = 5;
const LANES: u32 = 1;

const THREAD_NAME: &str = "passwords";

/// From this many failures in a row on, a login has to wait: one second at first, and twice as long each time.
const FREE_GUESSES: u32 = 5;
const MAX_WAIT_SECONDS: u64 = 60;
const GUESSES_REMEMBERED_FOR: Duration = Duration::from_secs(900);
/// A password that was right is taken again for this long without Argon2, while its hash stays the same.
const PROOF_STANDS_FOR: Duration = Duration::from_secs(600);

type Job = Box<dyn FnOnce() + Send>;

/// Hashes new passwords, and checks those of sign-ins.
pub struct Hasher {
    environment: Environment,
    /// How long a request waits for a turn.
    patience: Duration,
    /// One attempt at a time for each login, so that parallel guesses cannot slip past the throttle.
    attempts: Turns<Fingerprint>,
    /// One Argon2 run at a time.
    runs: Turns<Fingerprint>,
    thread: GroupCommit<Job, ()>,
    failures_by_login: Arc<Expiring<Fingerprint, Failures>>,
    /// Digests of a stored hash together with a password that fits it.
    proofs: Arc<Expiring<Fingerprint, ()>>,
}

/// The failed sign-ins of one login since its last good one.
#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    next_try: Instant,
}

impl Failures {
    /// Returns the state just after the failure with this number.
    fn after(count: u32) -> Self {
        let wait_seconds = match count.checked_sub(FREE_GUESSES) {
            Some(doublings) => 2_u64.saturating_pow(doublings).min(MAX_WAIT_SECONDS),
            None => 0,
        };
        Self { count, next_try: Instant::now() + Duration::from_secs(wait_seconds) }
    }
}

impl Hasher {
    /// Starts the thread.
    pub fn start(environment: Environment, patience: Duration) -> chunkvault_storage::Result<Self> {
        let priority = Once::new();
        let run_all = move |jobs: Vec<Job>| {
            // A simulation runs this on its own thread, which keeps its priority.
            if std::thread::current().name() == Some(THREAD_NAME) {
                priority.call_once(cpu::lower_priority);
            }
            jobs.into_iter().map(|job| job()).collect()
        };
        Ok(Self {
            environment,
            patience,
            attempts: Turns::new(Semaphore::MAX_PERMITS, 1),
            runs: Turns::new(1, 1),
            thread: GroupCommit::spawn(THREAD_NAME, run_all)?,
            failures_by_login: Arc::default(),
            proofs: Arc::default(),
        })
    }

    /// Returns the hash to store for a password in its [`canonical`] form.
    /// `login` is who sets it, and waits their turn.
    pub async fn hash(&self, login: &str, password: String) -> Result<String> {
        let salt = self.environment.random();
        let hashed = self.run(fingerprint_of(login), move || hash_with_salt(&password, salt)).await?;
        hashed.map_err(|error| ItemError::Database(format!("cannot hash a password: {error}")))
    }

    /// Whether the password fits the login's stored hash. Fails without looking if the login has to wait.
    pub async fn verify(&self, login: &str, password: &str, stored: Option<String>) -> Result<bool> {
        let login = fingerprint_of(login);
        let attempt = self.attempts.take(login, self.patience).await.ok_or_else(busy)?;
        let earlier_failures = self.require_not_throttled(&login)?;

        let proof = sha256(format!("{stored:?} {password}").as_bytes());
        if self.proofs.get(&proof).is_some() {
            self.failures_by_login.remove(&login);
            return Ok(true);
        }

        let failures_by_login = self.failures_by_login.clone();
        let proofs = self.proofs.clone();
        let password = password.to_string();
        // The job notes the result itself, since it goes on when its client hangs up.
        let check = move || {
            let _attempt = attempt;
            let is_right = fits(&password, stored.as_deref());
            if is_right {
                proofs.insert(proof, (), PROOF_STANDS_FOR);
                failures_by_login.remove(&login);
            } else {
                failures_by_login.insert(login, Failures::after(earlier_failures + 1), GUESSES_REMEMBERED_FOR);
            }
            is_right
        };
        self.run(login, check).await
    }

    /// Fails if the login may not be tried yet. Returns how often in a row it has failed.
    fn require_not_throttled(&self, login: &Fingerprint) -> Result<u32> {
        let Some(failures) = self.failures_by_login.get(login) else { return Ok(0) };
        let now = Instant::now();
        if now < failures.next_try {
            let wait = failures.next_try - now;
            return Err(ItemError::Throttled(wait.as_secs() + 1));
        }
        Ok(failures.count)
    }

    /// Runs a job on the thread, once it is this login's turn.
    async fn run<T: Send + 'static>(&self, login: Fingerprint, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let turn = self.runs.take(login, self.patience).await.ok_or_else(busy)?;
        let (sender, outcome) = oneshot::channel();
        let job = move || {
            let _turn = turn;
            _ = sender.send(job());
        };
        drop(self.thread.enqueue(Box::new(job)).await?);
        outcome.await.map_err(|error| ItemError::Database(error.to_string()))
    }
}

fn fingerprint_of(login: &str) -> Fingerprint {
    sha256(login_key(login).as_bytes())
}

fn hash_with_salt(password: &str, salt: u128) -> argon2::password_hash::Result<String> {
    let salt = SaltString::encode_b64(&salt.to_le_bytes())?;
    let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, LANES, None)?);
    let hash = argon2.hash_password(password.as_bytes(), &salt)?;
    Ok(hash.to_string())
}

/// Whether a password, as a client has sent it, fits a stored hash.
fn fits(password: &str, stored: Option<&str>) -> bool {
    // A password of 32 hex digits may be an MD5, or may be the plain text.
    let mut candidates = vec![canonical(password), md5_hex(password)];
    candidates.dedup();

    let Some(stored) = stored.and_then(|stored| PasswordHash::new(stored).ok()) else {
        // An unknown user takes as long as a known one.
        for candidate in &candidates {
            _ = hash_with_salt(candidate, 0);
        }
        return false;
    };
    candidates.iter().any(|candidate| Argon2::default().verify_password(candidate.as_bytes(), &stored).is_ok())
}

fn busy() -> ItemError {
    ItemError::Busy("the sign-in waited behind others until --max-request-time was up; try again".into())
}
