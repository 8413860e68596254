//! Argon2 on one thread, so that its memory and CPU are bounded, with a throttle on guessing.

use std::sync::Arc;
use std::time::Duration;

use argon2::password_hash::SaltString;
use argon2::{Argon2, Params, PasswordHash, PasswordHasher, PasswordVerifier};
use chunkvault_base::credentials::{Fingerprint, md5_hex, sha256};
use chunkvault_base::environment::Environment;
use chunkvault_base::expiring::Expiring;
use chunkvault_storage::GroupCommit;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use super::accounts::login_key;
use crate::error::{ItemError, Result, bad_request};
use crate::turns::Turns;

/// Trades memory for passes, so that a sign-in fits the server's small footprint.
const MEMORY_KIB: u32 = 7168;
const PASSES: u32 = 5;
const THREAD_NAME: &str = "passwords";
const FREE_GUESSES: u32 = 5;
const MAX_WAIT_SECONDS: u64 = 60;
const GUESSES_REMEMBERED_FOR: Duration = Duration::from_secs(900);
/// A password that was right is taken again for this long without Argon2, while its hash stays the same.
const PROOF_STANDS_FOR: Duration = Duration::from_secs(600);

fn is_md5(password: &str) -> bool {
    password.len() == 32 && password.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Clients send either the password or its MD5, so the MD5 is what gets hashed.
pub fn canonical(password: &str) -> String {
    if is_md5(password) { password.to_ascii_lowercase() } else { md5_hex(password) }
}

/// For a new password. An MD5 does not tell how long its password is, and passes.
pub fn check_length(password: &str, min_characters: usize) -> Result<()> {
    match password.chars().count() {
        0 => bad_request("the password is empty"),
        count if count < min_characters && !is_md5(password) => {
            bad_request(format!("the password is shorter than --min-password-length ({min_characters} characters)"))
        }
        _ => Ok(()),
    }
}

fn hash(password: &str, salt: u128) -> Result<String> {
    let hashed = || {
        let salt = SaltString::encode_b64(&salt.to_le_bytes())?;
        let argon2 = Argon2::from(Params::new(MEMORY_KIB, PASSES, 1, None)?);
        Ok(argon2.hash_password(password.as_bytes(), &salt)?.to_string())
    };
    hashed()
        .map_err(|error: argon2::password_hash::Error| ItemError::Database(format!("cannot hash a password: {error}")))
}

fn is_right(password: &str, stored: Option<&str>) -> bool {
    let stored = stored.and_then(|stored| PasswordHash::new(stored).ok());
    let matches = |candidate: &String| match &stored {
        Some(stored) => Argon2::default().verify_password(candidate.as_bytes(), stored).is_ok(),
        // An unknown user takes as long as a known one.
        None => hash(candidate, 0).is_ok_and(|_| false),
    };
    // A password of 32 hex digits may be an MD5, or may be the plain text.
    let mut candidates = vec![canonical(password), md5_hex(password)];
    candidates.dedup();
    candidates.iter().any(matches)
}

fn busy() -> ItemError {
    ItemError::Busy("the sign-in waited behind others until --max-request-time was up; try again".into())
}

pub struct Passwords {
    environment: Environment,
    patience: Duration,
    /// One attempt at a time for each login, so that parallel guesses cannot slip past the throttle.
    logins: Turns<Fingerprint>,
    /// One Argon2 run at a time.
    hashing: Turns<Fingerprint>,
    thread: GroupCommit<Box<dyn FnOnce() + Send>, ()>,
    /// For each login: its failures in a row, and when it may be tried again.
    guesses: Arc<Expiring<Fingerprint, (u32, Instant)>>,
    /// Digests of a stored hash together with a password that fits it.
    proofs: Arc<Expiring<Fingerprint, ()>>,
}

impl Passwords {
    pub fn start(environment: Environment, patience: Duration) -> chunkvault_storage::Result<Self> {
        let priority = std::sync::Once::new();
        let run = move |jobs: Vec<Box<dyn FnOnce() + Send>>| {
            // A simulation runs this on its own thread, which keeps its priority.
            if std::thread::current().name() == Some(THREAD_NAME) {
                priority.call_once(chunkvault_base::cpu::lower_priority);
            }
            jobs.into_iter().map(|job| job()).collect()
        };
        Ok(Self {
            environment,
            patience,
            logins: Turns::new(Semaphore::MAX_PERMITS, 1),
            hashing: Turns::new(1, 1),
            thread: GroupCommit::spawn(THREAD_NAME, run)?,
            guesses: Arc::default(),
            proofs: Arc::default(),
        })
    }

    async fn run<T: Send + 'static>(&self, login: Fingerprint, job: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        let turn = self.hashing.take(login, self.patience).await.ok_or_else(busy)?;
        let (sender, outcome) = oneshot::channel();
        let job = move || {
            let _turn = turn;
            _ = sender.send(job());
        };
        drop(self.thread.enqueue(Box::new(job)).await?);
        outcome.await.map_err(|error| ItemError::Database(error.to_string()))
    }

    /// `password` is in its [`canonical`] form, and `login` is who sets it.
    pub async fn hash(&self, login: &str, password: String) -> Result<String> {
        let salt = self.environment.random();
        self.run(sha256(login_key(login).as_bytes()), move || hash(&password, salt)).await?
    }

    pub async fn verify(&self, login: &str, password: &str, stored: Option<String>) -> Result<bool> {
        let login = sha256(login_key(login).as_bytes());
        let turn = self.logins.take(login, self.patience).await.ok_or_else(busy)?;
        let now = Instant::now();
        let (failures, not_before) = self.guesses.get(&login).unwrap_or((0, now));
        if now < not_before {
            return Err(ItemError::Throttled((not_before - now).as_secs() + 1));
        }
        let proof = sha256(format!("{stored:?} {password}").as_bytes());
        if self.proofs.get(&proof).is_some() {
            self.guesses.remove(&login);
            return Ok(true);
        }
        let guesses = self.guesses.clone();
        let proofs = self.proofs.clone();
        let password = password.to_string();
        // The job notes the result, since it goes on when its client hangs up.
        let check = move || {
            let _turn = turn;
            if is_right(&password, stored.as_deref()) {
                proofs.insert(proof, (), PROOF_STANDS_FOR);
                guesses.remove(&login);
                return true;
            }
            let failures = failures + 1;
            guesses.insert(login, (failures, Instant::now() + wait_after(failures)), GUESSES_REMEMBERED_FOR);
            false
        };
        self.run(login, check).await
    }
}

fn wait_after(failures: u32) -> Duration {
    let seconds = failures.checked_sub(FREE_GUESSES).map_or(0, |over| 1 << over.min(8));
    Duration::from_secs(seconds.min(MAX_WAIT_SECONDS))
}
